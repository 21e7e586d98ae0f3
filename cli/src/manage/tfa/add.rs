//! `pveauth user tfa add`.

use anstyle::{Ansi256Color, Color, Style};
use clap::{Args, ValueEnum};
use pveauth_auth::{qr_code, yubico};
use pveauth_common::clock;
use pveauth_common::domains::RealmTfa;
use pveauth_common::names::UserId;
use pveauth_common::secret::Secret;
use pveauth_common::tfa::internal::NewFactor;
use pveauth_common::tfa::{self, Recovery, TfaCfg, TfaEntry, Totp, TotpAlgorithm};
use pveauth_common::user_cfg::{self, UserCfg, UserField};

use super::required_by_realm;
use crate::change::Change;
use crate::context::OpenStore;
use crate::output::{self, joined, shell_word};
use crate::{Result, names, prompt};

/// RFC 4226 recommends 160 bits.
const KEY_BYTES: usize = 20;
const PUBLIC_ID_LENGTH: usize = 12;
const TRIES_ON_A_TERMINAL: usize = 3;

/// The arguments of `pveauth user tfa add`.
#[derive(Args)]
pub struct Add {
    /// The user, as NAME@REALM. Without a terminal, the code is one line of standard input
    userid: String,
    /// The kind of factor
    #[arg(long)]
    r#type: FactorType,
    /// A description of the factor [default: its type]
    #[arg(long, value_name = "TEXT")]
    description: Option<String>,
    /// The name that the authenticator app shows
    #[arg(long, value_name = "TEXT", default_value = "Proxmox VE")]
    issuer: String,
}

#[derive(Clone, Copy, ValueEnum)]
enum FactorType {
    Totp,
    Yubico,
    Recovery,
}

impl Add {
    /// Runs the command.
    pub fn run(&self, pve: &OpenStore) -> Result<()> {
        let cluster = pve.users_and_realms()?;
        let (id, _) = names::user(&cluster.cfg, &self.userid)?;
        let required = required_by_realm(&cluster.domains, id);
        // Before anybody scans a code that could not be stored.
        with_factor(pve, &cluster.cfg, id, |_| Ok(()))?;
        let add = |factor: NewFactor<'_>| {
            let description = self.description.as_deref();
            store(pve, id, |entry| Ok(entry.add_factor(factor, description, clock::now())?))
        };
        match self.r#type {
            FactorType::Totp => {
                let (totp, used_step) = self.confirmed_totp(id, required)?;
                add(NewFactor::Totp { uri: &totp.to_uri(&self.issuer, id.as_str()), used_step })?;
            }
            FactorType::Yubico => {
                add(NewFactor::Yubico { public_id: &public_id(pve, id, required)? })?
            }
            FactorType::Recovery => return add_recovery_keys(pve, id),
        }
        output::print(&format!("Added the factor to {id}.\n"))
    }

    fn confirmed_totp(&self, id: &UserId, required: Option<&RealmTfa>) -> Result<(Totp, u64)> {
        let (digits, step) = match required {
            Some(RealmTfa::Oath { digits, step }) => (*digits, *step),
            Some(RealmTfa::Yubico(_)) => {
                return Err(
                    format!("realm {} takes YubiKeys only; use --type yubico", id.realm()).into()
                );
            }
            None => (6, 30),
        };
        let key = Secret::random(KEY_BYTES)?;
        let typed_key = data_encoding::BASE32_NOPAD.encode(&key);
        let totp = Totp::new(key, TotpAlgorithm::Sha1, digits, step)
            .ok_or("the realm's tfa is not valid")?;
        let uri = totp.to_uri(&self.issuer, id.as_str());
        output::print(&format!(
            "Scan this with an authenticator app, or type the key into it.\n\n{}\n\
             Key: {typed_key}\nURI: {}\n\n",
            draw_qr_code(&uri)?,
            *uri
        ))?;
        for tries_left in (0..if prompt::is_interactive() { TRIES_ON_A_TERMINAL } else { 1 }).rev()
        {
            let typed = prompt::secret("Code from the app: ")?;
            let code: Vec<u8> = typed.iter().copied().filter(|byte| *byte != b' ').collect();
            match totp.step_of(&code, clock::now()) {
                // The code has been typed once, so it must not log anybody in.
                Some(step) => return Ok((totp, step)),
                None if tries_left > 0 => output::warn("that is not the code; try again"),
                None => {}
            }
        }
        Err("wrong code, so the key is not stored; check both clocks, and start again".into())
    }
}

/// Asks for a YubiKey's public ID or an OTP. The realm's server checks an OTP, which uses it up.
fn public_id(pve: &OpenStore, id: &UserId, required: Option<&RealmTfa>) -> Result<String> {
    let Some(RealmTfa::Yubico(service)) = required else {
        return Err(format!(
            "realm {0} names no server that checks YubiKeys; see --tfa in 'pveauth realm modify {0} --help'",
            id.realm()
        )
        .into());
    };
    let typed = prompt::secret("Touch the YubiKey, or type its public ID: ")?;
    let typed = Secret::from(typed.trim_ascii().to_ascii_lowercase());
    let is_modhex = typed.iter().all(|letter| b"cbdefghijklnrtuv".contains(letter));
    if !is_modhex || ![PUBLIC_ID_LENGTH, PUBLIC_ID_LENGTH + 32].contains(&typed.len()) {
        return Err("that is neither a YubiKey's OTP (44 letters) nor its public ID (12)".into());
    }
    let public_id = String::from_utf8(typed[..PUBLIC_ID_LENGTH].to_vec())?;
    if typed.len() > PUBLIC_ID_LENGTH {
        let timeout = pve.settings.login.timeout;
        yubico::validate(service, std::slice::from_ref(&public_id), &typed, timeout)?;
    }
    Ok(public_id)
}

fn add_recovery_keys(pve: &OpenStore, id: &UserId) -> Result<()> {
    let (stored, keys) = Recovery::generate(clock::now())?;
    let mut stand_alone = false;
    store(pve, id, |entry| {
        stand_alone = entry.factors()?.is_empty();
        if !entry.add_recovery_keys(stored) {
            let fix = format!("pveauth user tfa delete {} --id recovery", shell_word(id.as_str()));
            return Err(format!("{id} has recovery keys already; first run '{fix}'").into());
        }
        Ok(())
    })?;
    let keys = joined(keys.iter().map(|key| key.as_str()), "\n");
    output::notice("Each of these keys is good for one login. They cannot be shown again.");
    output::print(&format!("{keys}\n"))?;
    if stand_alone {
        output::warn("without another factor, every login uses up a key");
    }
    Ok(())
}

fn store(
    pve: &OpenStore,
    id: &UserId,
    add: impl FnOnce(&mut TfaEntry) -> Result<()>,
) -> Result<()> {
    let mut change = Change::begin(pve, &[tfa::FILE, user_cfg::FILE])?;
    let (cfg, mut editor) = change.user_cfg()?;
    let (_, user) = names::user(&cfg, id.as_str())?;
    // tfa.cfg first: an `x` that points to nothing would bar the user.
    change.write(tfa::FILE, with_factor(pve, &cfg, id, add)?)?;
    // Keys of the older form stay: they still count.
    if user.keys.is_empty() {
        editor.set_user(id, &[UserField::Keys("x")])?;
        change.write(user_cfg::FILE, editor.to_bytes())?;
    }
    change.commit()
}

/// tfa.cfg as it is after `add`.
fn with_factor(
    pve: &OpenStore,
    cfg: &UserCfg,
    id: &UserId,
    add: impl FnOnce(&mut TfaEntry) -> Result<()>,
) -> Result<Secret> {
    let damaged = |problem| pve.store.damaged(problem);
    let text = pve.store.text(tfa::FILE)?;
    let file = TfaCfg::parse(&text).map_err(damaged)?;
    let mut entry = file.entry_for_enrolment(id, cfg).map_err(damaged)?;
    add(&mut entry)?;
    Ok(file.with_entry(id, Some(&entry)).map_err(damaged)?)
}

/// White on black, from the part of the palette that themes leave alone.
const CONTRAST: Style =
    Ansi256Color(231).on_default().bg_color(Some(Color::Ansi256(Ansi256Color(16))));

/// Draws a QR code in colours that a scanner can read on any terminal.
fn draw_qr_code(text: &str) -> Result<String> {
    let lines = qr_code::lines(text).ok_or("the key's address is too long for a QR code")?;
    Ok(lines.iter().map(|line| format!("{CONTRAST}{line}{CONTRAST:#}\n")).collect())
}
