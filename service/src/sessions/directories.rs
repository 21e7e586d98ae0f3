//! Asks the directories about the users who are present. A slow one holds up only its own realm.

use std::collections::BTreeMap;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use pveauth_auth::Host;
use pveauth_auth::internal::{Access, Purpose, SSH_SERVICE, Target};
use pveauth_common::names::UserId;
use pveauth_common::settings::Config;

use super::policy::is_refused_by_directory;

/// The least time between two rounds. Searches come much faster after a change in the store.
const INTERVAL: Duration = Duration::from_secs(60);

pub(super) struct Directories {
    /// For each realm, when its last round began.
    rounds: BTreeMap<String, (Instant, JoinHandle<()>)>,
    refusals: (Sender<Refusal>, Receiver<Refusal>),
    is_asking: bool,
}

struct Refusal {
    id: UserId,
    at: Instant,
}

impl Default for Directories {
    fn default() -> Self {
        Self { rounds: BTreeMap::new(), refusals: channel(), is_asking: false }
    }
}

impl Directories {
    /// Each refusal is given once, and only while it is fresh: the account may come back.
    pub fn refused(&mut self) -> Vec<UserId> {
        self.is_asking = self.rounds.values().any(|(_, round)| !round.is_finished());
        let fresh = self.refusals.1.try_iter().filter(|refusal| refusal.at.elapsed() < INTERVAL);
        fresh.map(|refusal| refusal.id).collect()
    }

    /// True from the start of a round until `refused` has given all that it found.
    pub fn may_have_news(&self) -> bool {
        self.is_asking
    }

    pub fn ask_if_due<'a>(&mut self, users: impl Iterator<Item = &'a UserId>, config: &Config) {
        self.rounds.retain(|_, (began, round)| began.elapsed() < INTERVAL || !round.is_finished());
        let mut due: BTreeMap<&str, Vec<UserId>> = BTreeMap::new();
        for id in users.filter(|id| !self.rounds.contains_key(id.realm())) {
            due.entry(id.realm()).or_default().push(id.clone());
        }
        for (realm, users) in due {
            let (config, refusals) = (config.clone(), self.refusals.0.clone());
            let round = move || ask_about(users, &config, &refusals);
            // Without a thread, the next search tries again.
            if let Ok(round) = thread::Builder::new().name("directory".into()).spawn(round) {
                self.rounds.insert(realm.into(), (Instant::now(), round));
                self.is_asking = true;
            }
        }
    }
}

fn ask_about(users: Vec<UserId>, config: &Config, refusals: &Sender<Refusal>) {
    let Ok(store) = config.open_store() else { return };
    let host = Host::default();
    let access = Access::new(config, &store, &host).with(Purpose::Inspection, Target::ThisMachine);
    let is_refused = |id: &UserId| {
        access.assess(id.as_str(), SSH_SERVICE).is_ok_and(|it| is_refused_by_directory(&it))
    };
    for id in users.into_iter().filter(is_refused) {
        let _ = refusals.send(Refusal { id, at: Instant::now() });
    }
}
