//! Finds the entry that a user's name means.

use pveauth_common::domains::{DirectoryKind, Section};
use pveauth_common::internal::{Comparison, LdapFilter};

use super::attributes::AD_FLAGS;
use super::dn;
use super::error::LdapError;
use super::message::{ResultCode, SearchRequest, SearchScope};
use super::session::{BindAccount, LdapEntry, LdapSession};

const SHORT_NAME: &str = "sAMAccountName";
const PRINCIPAL_NAME: &str = "userPrincipalName";
/// `NETBIOS\name`, which Active Directory makes up on request.
const NETBIOS_NAME: &str = "msDS-PrincipalName";
const CLASS: &str = "objectClass";

const USER_CLASSES: [&str; 5] = ["person", "inetOrgPerson", "user", "account", "posixAccount"];
const GROUP_CLASSES: [&str; 4] = ["group", "groupOfNames", "groupOfUniqueNames", "posixGroup"];

/// Where a realm keeps its users.
#[derive(Clone)]
pub(super) enum UserTree {
    Ldap { base: String, user_attr: String },
    Ad { base: Option<String>, user_attr: Option<String>, domain: Option<String> },
}

impl UserTree {
    pub(super) fn of(kind: &DirectoryKind, section: &Section) -> Self {
        match kind {
            DirectoryKind::Ldap { base_dn, user_attr, .. } => {
                Self::Ldap { base: dn::without_quotes(base_dn), user_attr: user_attr.clone() }
            }
            DirectoryKind::Ad { domain } => Self::Ad {
                base: section.value("base_dn").map(dn::without_quotes),
                user_attr: section.value("user_attr").map(str::to_owned),
                domain: domain.clone(),
            },
        }
    }

    /// An attribute that every user has, and that the bind account must see.
    pub(super) fn user_attribute(&self) -> &str {
        match self {
            Self::Ldap { user_attr, .. } => user_attr,
            Self::Ad { .. } => AD_FLAGS,
        }
    }

    /// The base DN of searches. A bind to Active Directory ignores `base_dn`, so there it is the
    /// whole domain.
    fn base(&self, session: &mut LdapSession) -> Result<String, LdapError> {
        const DOMAIN: &str = "defaultNamingContext";
        match self {
            Self::Ldap { base, .. } => Ok(base.clone()),
            Self::Ad { base: Some(base), .. } => {
                Ok(dn::domain_of(base).map_or_else(|| base.clone(), |(domain, _)| domain))
            }
            Self::Ad { base: None, .. } => {
                let filter = &has(CLASS);
                let root = SearchRequest {
                    base: "",
                    scope: SearchScope::Base,
                    filter,
                    attributes: &[DOMAIN],
                };
                let root = entries(session, &root)?;
                let domain = root.first().and_then(|root| root.values_of(DOMAIN).next());
                domain.map(str::to_owned).ok_or(LdapError::NoDefaultDomain)
            }
        }
    }
}

/// The name with which a user of an Active Directory realm binds.
pub(super) fn principal(name: &str, domain: Option<&str>) -> String {
    match domain {
        Some(domain) if !name.contains('@') => format!("{name}@{domain}"),
        _ => name.to_owned(),
    }
}

/// A user's entry.
pub(super) struct UserEntry {
    pub entry: LdapEntry,
    /// Other entries that have the name too.
    pub other_dns: Vec<String>,
    /// False if the entry was found only by `user_attr`, which the realm's sync uses and a bind
    /// does not.
    pub is_by_login_name: bool,
    /// The base and the filter of the search that finds it.
    base: String,
    filter: LdapFilter,
}

/// Searches of one tree on one connection.
pub(super) struct UserFinder<'a> {
    tree: &'a UserTree,
    session: &'a mut LdapSession,
    bind_account: &'a BindAccount,
    base: String,
}

impl<'a> UserFinder<'a> {
    pub(super) fn new(
        tree: &'a UserTree,
        session: &'a mut LdapSession,
        bind_account: &'a BindAccount,
    ) -> Result<Self, LdapError> {
        Ok(Self { base: tree.base(session)?, tree, session, bind_account })
    }

    /// The user's entry, with these attributes.
    pub(super) fn user(
        &mut self,
        name: &str,
        wanted: &[&str],
    ) -> Result<Option<UserEntry>, LdapError> {
        let wanted = [wanted, &[CLASS]].concat();
        match self.tree {
            UserTree::Ldap { user_attr, .. } => self.in_ldap(equals(user_attr, name), &wanted),
            UserTree::Ad { user_attr, domain, .. } => {
                self.in_domain(name, domain.as_deref(), user_attr.as_deref(), &wanted)
            }
        }
    }

    /// Whether the server finds the user's entry with this filter too.
    pub(super) fn matches(
        &mut self,
        user: &UserEntry,
        filter: &LdapFilter,
    ) -> Result<bool, LdapError> {
        let both = LdapFilter::And(vec![user.filter.clone(), filter.clone()]);
        let found = entries(self.session, &SearchRequest::below(&user.base, &both, &[]))?;
        Ok(found.iter().any(|entry| entry.dn == user.entry.dn))
    }

    /// Checks that a missing entry means a deleted user: the same search must show other users.
    pub(super) fn proves_absence(&mut self, name: &str, was_seen: bool) -> Result<(), LdapError> {
        let others = match self.tree {
            UserTree::Ldap { user_attr, .. } => has(user_attr),
            UserTree::Ad { domain, .. } => {
                match principal(name, domain.as_deref()).rsplit_once('@') {
                    // The user may belong to a trusted domain, of which this one knows nothing.
                    Some((_, suffix)) if !was_seen && !is_domain_of(&self.base, suffix) => {
                        let parts = vec![Vec::new(), format!("@{suffix}").into()];
                        LdapFilter::Substrings(PRINCIPAL_NAME.into(), parts)
                    }
                    _ => has(SHORT_NAME),
                }
            }
        };
        self.sees_users(others)
    }

    /// Fails unless the bind account is shown another user who has the attribute and matches the filter.
    pub(super) fn sees_a_user_with(
        &mut self,
        attribute: &str,
        filter: Option<&LdapFilter>,
    ) -> Result<(), LdapError> {
        self.sees_users(
            filter.map_or(has(attribute), |it| LdapFilter::And(vec![has(attribute), it.clone()])),
        )
    }

    /// Finds a user in an LDAP realm. The first entry is used, as in Proxmox. But FreeIPA's compat
    /// tree has a copy of each user without the lock and the keys, so the real entry is preferred.
    fn in_ldap(
        &mut self,
        filter: LdapFilter,
        wanted: &[&str],
    ) -> Result<Option<UserEntry>, LdapError> {
        let mut base = self.base.clone();
        let mut found = self.users(&base, &filter, wanted)?;
        if let Some(real) = found.first().and_then(|first| dn::outside_compat_tree(&first.dn)) {
            let is_real = |entry: &LdapEntry| dn::is_same(&entry.dn, &real);
            if !found.iter().any(is_real) {
                let real_entry = match self.users(&real, &filter, wanted) {
                    Err(error) if error.is_refusal() => Vec::new(),
                    other => other?,
                };
                if !real_entry.is_empty() {
                    base.clone_from(&real);
                    found.extend(real_entry);
                }
            }
            let is_copy = |entry: &LdapEntry| dn::outside_compat_tree(&entry.dn).is_some();
            if !found.iter().all(is_copy) {
                found.retain(|entry| !is_copy(entry));
                found.sort_by_key(|entry| !is_real(entry));
            }
        }
        Ok(first_of(found, base, filter))
    }

    /// Finds a user in Active Directory. It tries the names in the order in which a bind would, and
    /// last the attribute that Proxmox syncs.
    fn in_domain(
        &mut self,
        name: &str,
        domain: Option<&str>,
        user_attr: Option<&str>,
        wanted: &[&str],
    ) -> Result<Option<UserEntry>, LdapError> {
        let (base, principal) = (self.base.clone(), principal(name, domain));
        let filter = equals(PRINCIPAL_NAME, &principal);
        let found = self.users(&base, &filter, wanted)?;
        if !found.is_empty() {
            return Ok(first_of(found, base, filter));
        }

        let (short, suffix) = principal.rsplit_once('@').unwrap_or((&principal, ""));
        let filter = equals(SHORT_NAME, short);
        let mut found = self.users(&base, &filter, &[wanted, &[NETBIOS_NAME]].concat())?;
        // The same short name in another domain is another person's.
        found.retain(|entry| suffix.is_empty() || is_in_domain(entry, suffix));
        if !found.is_empty() {
            return Ok(first_of(found, base, filter));
        }

        let is_of_this_domain = name.contains('@') || is_domain_of(&base, suffix);
        let Some(attribute) = user_attr.filter(|_| is_of_this_domain) else { return Ok(None) };
        let filter = equals(attribute, name);
        let found = self.users(&base, &filter, wanted)?;
        Ok(first_of(found, base, filter).map(|user| UserEntry { is_by_login_name: false, ..user }))
    }

    /// Searches, and leaves out groups: a group may have a user's name, and stay when the user is
    /// deleted.
    fn users(
        &mut self,
        base: &str,
        filter: &LdapFilter,
        wanted: &[&str],
    ) -> Result<Vec<LdapEntry>, LdapError> {
        let mut found = entries(self.session, &SearchRequest::below(base, filter, wanted))?;
        // A bind with an empty DN would be anonymous.
        found.retain(|entry| !is_group(entry) && !entry.dn.is_empty());
        Ok(found)
    }

    /// Checks that a search shows another user. To an account that may not search, many servers
    /// show nothing, or only the account itself and its groups, and still report success.
    fn sees_users(&mut self, filter: LdapFilter) -> Result<(), LdapError> {
        let (base, bind_account) = (&self.base, &self.bind_account.dn);
        // A bind account that is not named by its DN could be any one of them.
        let may_be_bind_account =
            usize::from(!bind_account.is_empty() && !bind_account.contains('='));
        let is_another_user = |entry: &&LdapEntry| {
            !is_group(entry)
                && !dn::is_same(&entry.dn, base)
                && !dn::is_same(&entry.dn, bind_account)
        };
        let has_others = |found: &[LdapEntry]| {
            found.iter().filter(is_another_user).count() > may_be_bind_account
        };

        let (mut found, mut reply) =
            self.session.search(&SearchRequest::below(base, &filter, &[CLASS]))?;
        // Groups may have taken up the few entries that a search returns.
        if !has_others(&found) && found.iter().any(is_group) {
            let any_user = LdapFilter::Or(USER_CLASSES.map(|class| equals(CLASS, class)).into());
            let filter = LdapFilter::And(vec![filter, any_user]);
            (found, reply) = self.session.search(&SearchRequest::below(base, &filter, &[CLASS]))?;
        }
        match reply.status {
            _ if has_others(&found) => Ok(()),
            ResultCode::SUCCESS | ResultCode::SIZE_LIMIT_EXCEEDED => Err(LdapError::NoUsersVisible),
            _ => Err(LdapError::search_refused(&reply)),
        }
    }
}

/// The first few entries that match, in the server's order.
fn entries(
    session: &mut LdapSession,
    search: &SearchRequest<'_>,
) -> Result<Vec<LdapEntry>, LdapError> {
    match session.search(search)? {
        (entries, reply) if reply.status == ResultCode::SUCCESS => Ok(entries),
        (entries, reply)
            if reply.status == ResultCode::SIZE_LIMIT_EXCEEDED && !entries.is_empty() =>
        {
            Ok(entries)
        }
        (_, reply) => Err(LdapError::search_refused(&reply)),
    }
}

fn first_of(found: Vec<LdapEntry>, base: String, filter: LdapFilter) -> Option<UserEntry> {
    let mut found = found.into_iter();
    let entry = found.next()?;
    let other_dns = found.map(|entry| entry.dn).collect();
    Some(UserEntry { entry, other_dns, is_by_login_name: true, base, filter })
}

fn is_group(entry: &LdapEntry) -> bool {
    let has_any = |classes: &[&str]| {
        entry.values_of(CLASS).any(|own| classes.iter().any(|it| own.eq_ignore_ascii_case(it)))
    };
    has_any(&GROUP_CLASSES) && !has_any(&USER_CLASSES)
}

/// Whether a DN lies in the domain of this DNS name, or of this first label of one.
fn is_domain_of(dn: &str, domain: &str) -> bool {
    dn::domain_of(dn).is_some_and(|(_, own)| {
        let first_label = own.split('.').next().unwrap_or_default();
        own.eq_ignore_ascii_case(domain) || first_label.eq_ignore_ascii_case(domain)
    })
}

fn is_in_domain(entry: &LdapEntry, domain: &str) -> bool {
    let mut netbios_names = entry.values_of(NETBIOS_NAME).filter_map(|name| name.split_once('\\'));
    is_domain_of(&entry.dn, domain)
        || netbios_names.any(|(own, _)| own.eq_ignore_ascii_case(domain))
}

fn has(attribute: &str) -> LdapFilter {
    LdapFilter::Present(attribute.split(':').next().unwrap_or_default().into())
}

/// Proxmox writes `user_attr` into a filter's text, so `uid:caseExactMatch:` works there.
fn equals(attribute: &str, value: &str) -> LdapFilter {
    match attribute.strip_suffix(':').and_then(|both| both.split_once(':')) {
        Some((attribute, rule)) => LdapFilter::Extensible {
            attribute: attribute.into(),
            in_dn: false,
            rule: rule.into(),
            value: value.into(),
        },
        None => LdapFilter::Compare(attribute.into(), Comparison::Equal, value.into()),
    }
}
