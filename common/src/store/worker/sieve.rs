//! Picks lines out of a file by the words in them, so that a login need not copy a large file.

use memchr::memmem::Finder;
use memchr::{memchr, memchr2, memrchr};

const MAX_WORDS: usize = 4;

pub(super) struct Sieve<'a>([Option<Finder<'a>>; MAX_WORDS]);

impl<'a> Sieve<'a> {
    /// The words have a space between them. `None` if there are too many.
    pub(super) fn new(words: &'a [u8]) -> Option<Self> {
        let mut words = words.split(|byte| *byte == b' ');
        let finders = std::array::from_fn(|_| words.next().map(Finder::new));
        words.next().is_none().then_some(Self(finders))
    }

    /// The lines of a piece of a file that hold one of the words. Its first and last line stay
    /// too, since they may be parts of longer ones.
    pub(super) fn sift<'b>(&self, piece: &'b mut [u8]) -> &'b [u8] {
        // A NUL or a carriage return may be damage, which the reader must see.
        let (Some(first), Some(last), None) =
            (memchr(b'\n', piece), memrchr(b'\n', piece), memchr2(0, b'\r', piece))
        else {
            return piece;
        };
        let (mut kept, mut judged) = (first + 1, first + 1);
        // Where each word stands next. The last line counts as holding them all.
        let mut places = [0; MAX_WORDS];
        while judged < piece.len() {
            for (place, word) in
                places.iter_mut().zip(&self.0).filter(|(place, _)| **place < judged)
            {
                let found = word.as_ref().and_then(|word| word.find(&piece[judged..=last]));
                *place = found.map_or(last + 1, |distance| judged + distance);
            }
            let at = places.into_iter().fold(last + 1, usize::min);
            let start =
                judged + memrchr(b'\n', &piece[judged..at]).map_or(0, |newline| newline + 1);
            judged = memchr(b'\n', &piece[at..]).map_or(piece.len(), |length| at + length + 1);
            piece.copy_within(start..judged, kept);
            kept += judged - start;
        }
        &piece[..kept]
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::Sieve;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn it_keeps_the_outer_lines_and_those_with_a_word(
            text in "[abc\n]{0,200}",
            words in "[abc]{1,3}( [abc]{1,3}){0,3}",
        ) {
            let lines: Vec<&str> = text.split('\n').collect();
            let stays = |at: &usize| {
                [0, lines.len() - 1].contains(at) || words.split(' ').any(|word| lines[*at].contains(word))
            };
            let expected: Vec<&str> = (0..lines.len()).filter(stays).map(|at| lines[at]).collect();
            let mut piece = text.clone().into_bytes();
            let sifted = Sieve::new(words.as_bytes()).unwrap().sift(&mut piece);
            prop_assert_eq!(String::from_utf8_lossy(sifted), expected.join("\n"));
        }
    }
}
