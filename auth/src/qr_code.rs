//! Draws a QR code with text, two rows of squares to a line.

use qrcodegen::{QrCode, QrCodeEcc};

/// The empty border that a reader needs, in squares.
const MARGIN: i32 = 4;

/// The lines of a QR code, or `None` if the text is too long for one. The light squares are the
/// ones drawn, which suits a dark terminal.
pub fn lines(text: &str) -> Option<Vec<String>> {
    let code = QrCode::encode_text(text, QrCodeEcc::Low).ok()?;
    let range = || -MARGIN..code.size() + MARGIN;
    let lines = range().step_by(2).map(|y| {
        let squares = range().map(|x| match (code.get_module(x, y), code.get_module(x, y + 1)) {
            (false, false) => '█',
            (false, true) => '▀',
            (true, false) => '▄',
            (true, true) => ' ',
        });
        squares.collect()
    });
    Some(lines.collect())
}
