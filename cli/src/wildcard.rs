//! The patterns of sshd_config and of pam_succeed_if.

/// Whether the pattern fits the whole text. `*` stands for any bytes, and `?` for one.
pub fn matches(pattern: &str, text: &str) -> bool {
    let text = text.as_bytes();
    // For each length, whether the pattern so far fits that much of the text.
    let mut fits = vec![false; text.len() + 1];
    fits[0] = true;
    for wanted in pattern.bytes() {
        if wanted == b'*' {
            let shortest = fits.iter().position(|fits| *fits).unwrap_or(fits.len());
            fits[shortest..].fill(true);
        } else {
            for at in (0..text.len()).rev() {
                fits[at + 1] = fits[at] && (wanted == b'?' || wanted == text[at]);
            }
            fits[0] = false;
        }
    }
    fits[text.len()]
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn a_pattern_must_fit_the_whole_text() {
        for pattern in ["joe@pve", "*", "*@*", "joe?pve", "j*e", "**@pve*"] {
            assert!(matches(pattern, "joe@pve"), "{pattern}");
        }
        for pattern in ["", "joe", "*@pv", "?joe@pve", "*@*@*", "JOE*"] {
            assert!(!matches(pattern, "joe@pve"), "{pattern}");
        }
    }
}
