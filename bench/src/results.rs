//! What was measured, and how it is judged.

use std::fs;

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub enum Finding {
    Lookup(Race),
    Login(Race),
    Sync(Figure),
    Command(Figure),
    Audit(Figure),
}

/// One piece of work, done by pveauth and by others.
#[derive(Serialize, Deserialize)]
pub struct Race {
    pub work: String,
    pub users: usize,
    pub target: Target,
    /// In seconds. pveauth is first.
    pub times: Vec<(String, Samples)>,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Target {
    None,
    /// So many times the speed of the fastest peer.
    Speed(f64),
    /// No slower than this peer.
    Matches(String),
    /// Less than so many seconds slower.
    CostsUnder(f64),
    /// Neither slower nor faster by more than this share.
    Within(f64),
}

/// Something that pveauth alone does.
#[derive(Serialize, Deserialize)]
pub struct Figure {
    pub what: String,
    pub users: usize,
    pub unit: Unit,
    pub samples: Samples,
    pub limit: Option<f64>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Unit {
    Seconds,
    Bytes,
    ShareOfACore,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Samples(pub Vec<f64>);

#[derive(Default)]
pub struct Results {
    pub lookups: Vec<Race>,
    pub logins: Vec<Race>,
    pub sync: Vec<Figure>,
    pub commands: Vec<Figure>,
    pub audit: Vec<Figure>,
}

impl Finding {
    pub fn print(&self) {
        println!("{}", serde_json::to_string(self).unwrap());
    }
}

impl Results {
    /// Reads what [`Finding::print`] wrote, and puts each work's sizes together.
    pub fn read(file: &str) -> Self {
        let mut results = Self::default();
        let add = |races: &mut Vec<Race>, race: Race| {
            let sibling = races.iter().rposition(|other| other.work == race.work);
            races.insert(sibling.map_or(races.len(), |at| at + 1), race);
        };
        for line in fs::read_to_string(file).unwrap().lines() {
            match serde_json::from_str(line).unwrap() {
                Finding::Lookup(race) => add(&mut results.lookups, race),
                Finding::Login(race) => add(&mut results.logins, race),
                Finding::Sync(figure) => results.sync.push(figure),
                Finding::Command(figure) => results.commands.push(figure),
                Finding::Audit(figure) => results.audit.push(figure),
            }
        }
        results
    }

    pub fn races(&self) -> impl Iterator<Item = &Race> {
        self.lookups.iter().chain(&self.logins)
    }

    pub fn figures(&self) -> impl Iterator<Item = &Figure> {
        self.sync.iter().chain(&self.commands).chain(&self.audit)
    }

    pub fn is_empty(&self) -> bool {
        self.races().count() + self.figures().count() == 0
    }
}

impl Figure {
    pub fn new(
        what: &str,
        users: usize,
        unit: Unit,
        samples: Vec<f64>,
        limit: Option<f64>,
    ) -> Self {
        Self { what: what.into(), users, unit, samples: Samples(samples), limit }
    }
}

impl Race {
    pub fn ours(&self) -> f64 {
        self.times[0].1.median()
    }

    /// The peer that the target names, or else the fastest, and its median.
    pub fn rival(&self) -> (&str, f64) {
        let (name, times) = self.rival_times();
        (name, times.median())
    }

    fn rival_times(&self) -> &(String, Samples) {
        self.times[1..]
            .iter()
            .filter(|(name, _)| !matches!(&self.target, Target::Matches(other) if other != name))
            .min_by(|one, other| one.1.median().total_cmp(&other.1.median()))
            .unwrap()
    }

    /// The median of each round's difference from the rival, in which a slow spell cancels out.
    pub fn extra_time(&self) -> f64 {
        let rounds = self.times[0].1.0.iter().zip(&self.rival_times().1.0);
        Samples(rounds.map(|(ours, theirs)| ours - theirs).collect()).median()
    }

    pub fn meets_target(&self) -> bool {
        let (ours, (_, theirs)) = (self.ours(), self.rival());
        match self.target {
            Target::None => true,
            Target::Speed(times) => ours * times <= theirs,
            Target::Matches(_) => ours <= theirs,
            Target::CostsUnder(seconds) => self.extra_time() < seconds,
            Target::Within(share) => (ours / theirs - 1.0).abs() <= share,
        }
    }
}

impl Samples {
    /// Takes a sample of each contestant in each round, so that all meet the same noise. Who goes
    /// first changes. `sample` gets the contestant and the round.
    pub fn in_turns(
        contestants: usize,
        rounds: usize,
        mut sample: impl FnMut(usize, usize) -> f64,
    ) -> Vec<Self> {
        let mut all = vec![Self::default(); contestants];
        for round in 0..rounds {
            for contestant in (0..contestants).map(|turn| (round + turn) % contestants) {
                all[contestant].0.push(sample(contestant, round));
            }
        }
        all
    }

    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    /// Half the distance between the quartiles, as a share of the median.
    pub fn spread(&self) -> f64 {
        (self.quantile(0.75) - self.quantile(0.25)) / 2.0 / self.median()
    }

    fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) as f64 * share).round() as usize]
    }
}

#[cfg(test)]
mod tests {
    use super::{Race, Samples, Target};

    #[test]
    fn an_outlier_moves_neither_median_nor_spread() {
        let samples = Samples(vec![900.0, 11.0, 10.0, 9.0, 8.0]);
        assert_eq!((samples.median(), samples.spread()), (10.0, 0.1));
    }

    #[test]
    fn a_slow_spell_does_not_count_as_our_cost() {
        let meets = |seconds| {
            let times = [("with", [2.0, 9.0, 9.0]), ("without", [1.0, 1.0, 8.0])]
                .map(|(name, times)| (name.into(), Samples(times.into())));
            let target = Target::CostsUnder(seconds);
            Race { work: String::new(), users: 1, target, times: times.into() }.meets_target()
        };
        assert!(meets(1.5) && !meets(1.0));
    }

    #[test]
    fn a_target_is_compared_with_the_fastest_peer_unless_it_names_one() {
        let meets = |target| {
            let times = [("ours", 2.0), ("slow", 20.0), ("fast", 1.0)]
                .map(|(name, time)| (name.into(), Samples(vec![time])));
            Race { work: String::new(), users: 1, target, times: times.into() }.meets_target()
        };
        assert!(meets(Target::Speed(0.5)) && !meets(Target::Speed(1.0)));
        assert!(meets(Target::Matches("slow".into())) && !meets(Target::Matches("fast".into())));
        assert!(meets(Target::CostsUnder(1.5)) && !meets(Target::CostsUnder(1.0)));
        assert!(meets(Target::Within(1.0)) && !meets(Target::Within(0.9)));
    }
}
