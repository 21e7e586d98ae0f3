//! The connections for which sshd is asked about its settings. None of them is ever made.

use std::fmt;

use nix::unistd::User;

use super::config::{Criterion, SshdConfig};
use crate::nss::{self, Groups};
use crate::wildcard;

/// From a range for documentation, which no `Match` block is likely to name.
const ANY_ADDRESS: &str = "203.0.113.254";
/// Each costs a few runs of sshd.
const MAX_SAMPLES: usize = 48;

/// What a `Match` line can ask about.
#[derive(Clone, PartialEq, Eq)]
pub struct Connection {
    pub user: String,
    host: String,
    address: String,
    local_address: String,
    local_port: String,
}

impl Connection {
    /// A connection of this user, from an address that no `Match` block is likely to name.
    pub fn of(user: &str, config: &SshdConfig) -> Self {
        let port = config.all("Port").first().and_then(|port| port.arguments.first());
        Self {
            user: user.into(),
            host: ANY_ADDRESS.into(),
            address: ANY_ADDRESS.into(),
            local_address: ANY_ADDRESS.into(),
            local_port: port.map_or("22", String::as_str).into(),
        }
    }

    /// A connection of a name in the realm that no user can have: Proxmox allows no `/` in one.
    pub fn of_unknown_user(realm: &str, config: &SshdConfig) -> Self {
        Self::of(&format!("no/body@{realm}"), config)
    }

    /// Connections of our users that, between them, meet and miss each `Match` block. The first is
    /// the most ordinary. There are none while NSS knows none of our users.
    pub fn samples(config: &SshdConfig) -> Vec<Self> {
        let (users, groups, blocks) = (nss::our_users(), Groups::default(), config.blocks());
        let is_singled_out = |user: &User| {
            let mut criteria = blocks.iter().copied().flatten();
            criteria.any(|own| patterns(own).any(|pattern| names(own, pattern, user, &groups)))
        };
        let Some(ordinary) = users.iter().find(|user| !is_singled_out(user)).or(users.first())
        else {
            return Vec::new();
        };
        Self::of(&ordinary.name, config).variations(&blocks, &users, &groups)
    }

    /// Connections of this one user that, between them, meet and miss each `Match` block. The first
    /// is the most ordinary.
    pub fn samples_of(user: &str, config: &SshdConfig) -> Vec<Self> {
        Self::of(user, config).variations(&config.blocks(), &[], &Groups::default())
    }

    /// This connection, followed by those that meet the blocks, as one of `users` where a block
    /// names one.
    fn variations(self, blocks: &[&[Criterion]], users: &[User], groups: &Groups) -> Vec<Self> {
        let mut samples = vec![self];
        for block in blocks {
            let longest = block.iter().map(|criterion| patterns(criterion).count()).max();
            // The first patterns of each list, then the second ones, and so on.
            for position in 0..longest.unwrap_or(0).min(3) {
                let mut sample = samples[0].clone();
                for criterion in *block {
                    let pattern = patterns(criterion).take(position + 1).last().unwrap_or_default();
                    match users.iter().find(|user| names(criterion, pattern, user, groups)) {
                        Some(user) => sample.user.clone_from(&user.name),
                        None => sample.meet(criterion, pattern),
                    }
                }
                if !samples.contains(&sample) && samples.len() < MAX_SAMPLES {
                    samples.push(sample);
                }
            }
        }
        samples
    }

    fn meet(&mut self, criterion: &Criterion, pattern: &str) {
        let example = example_of(pattern);
        if criterion.is("Address") && pattern != "*" {
            self.host.clone_from(&example);
            self.address = example;
        } else if criterion.is("Host") {
            self.host = example;
        } else if criterion.is("LocalAddress") && pattern != "*" {
            self.local_address = example;
        } else if criterion.is("LocalPort") {
            self.local_port = example;
        }
    }
}

/// As the value of `sshd -C`.
impl fmt::Display for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { user, host, address, local_address, local_port } = self;
        write!(f, "user={user},host={host},addr={address},laddr={local_address},lport={local_port}")
    }
}

/// A criterion's patterns, with the negated ones, since what they exclude gets other settings.
fn patterns(criterion: &Criterion) -> impl Iterator<Item = &str> {
    criterion.patterns.split(',').map(|pattern| pattern.trim_start_matches('!'))
}

/// Whether a pattern of a `User` or `Group` criterion is for this user, and not for all of ours.
fn names(criterion: &Criterion, pattern: &str, user: &User, groups: &Groups) -> bool {
    if ["*", pveauth_common::accounts::ALL_USERS_GROUP].contains(&pattern) {
        return false;
    }
    (criterion.is("User") && wildcard::matches(pattern, &user.name))
        || (criterion.is("Group") && groups.has(pattern, user))
}

/// A name or an address that fits the pattern or the network.
fn example_of(pattern: &str) -> String {
    let example = pattern.split('/').next().unwrap_or_default().replace(['*', '?'], "1");
    let is_short_ipv4 =
        pattern.ends_with('*') && example.split('.').all(|part| part.parse::<u8>().is_ok());
    let missing =
        if is_short_ipv4 { 3_usize.saturating_sub(example.matches('.').count()) } else { 0 };
    example + &".1".repeat(missing)
}
