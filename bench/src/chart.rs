//! The results at the largest size, as a bar chart in SVG.

use crate::results::{Race, Results, Target, Unit};
use crate::tables::{amount, count};

const WIDTH: usize = 760;
const LEFT: usize = 190;
const LONGEST_BAR: f64 = 340.0;
const ROW: usize = 46;

/// Each pair of bars has its own scale, from zero: the works differ by five powers of ten.
pub fn draw(results: &Results) -> String {
    let users = results.races().map(|race| race.users).max().unwrap();
    let is_against_peers =
        |race: &&Race| matches!(race.target, Target::Speed(_) | Target::Matches(_));
    let races: Vec<&Race> =
        results.races().filter(|race| race.users == users).filter(is_against_peers).collect();
    let rows: String = races.iter().zip(1..).map(|(race, row)| pair(race, row * ROW)).collect();
    let (height, users) = ((races.len() + 1) * ROW, count(users));
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" fill="#fff"/>
<text x="12" y="24" font-weight="bold">Median time at {users} users. Shorter is faster; each pair has its own scale.</text>
{rows}</svg>
"##
    )
}

fn pair(race: &Race, top: usize) -> String {
    let (ours, (rival, theirs)) = (race.ours(), race.rival());
    let bar = |top: usize, name: &str, seconds: f64, colour: &str| {
        let length = (seconds / ours.max(theirs) * LONGEST_BAR).ceil() as usize;
        format!(
            "<rect x=\"{LEFT}\" y=\"{top}\" width=\"{length}\" height=\"15\" fill=\"{colour}\"/>\n\
             <text x=\"{}\" y=\"{}\">{name}, {}</text>\n",
            LEFT + length + 6,
            top + 12,
            amount(seconds, Unit::Seconds)
        )
    };
    let label = format!("<text x=\"12\" y=\"{}\">{}</text>\n", top + 20, race.work);
    label + &bar(top, &race.times[0].0, ours, "#1f6fb2") + &bar(top + 17, rival, theirs, "#aab2ba")
}
