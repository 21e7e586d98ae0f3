//! Draws a QR code with text, two rows of squares to a line.

use anstyle::{Ansi256Color, Color, Style};
use qrcodegen::{QrCode, QrCodeEcc};

use crate::Result;

/// The empty border that a reader needs, in squares.
const MARGIN: i32 = 4;

/// White on black, from the part of the palette that themes leave alone.
const CONTRAST: Style =
    Ansi256Color(231).on_default().bg_color(Some(Color::Ansi256(Ansi256Color(16))));

/// The light squares are the ones drawn, which without colour suits a dark terminal.
pub fn draw(text: &str) -> Result<String> {
    let code = QrCode::encode_text(text, QrCodeEcc::Low)?;
    let range = || -MARGIN..code.size() + MARGIN;
    let lines = range().step_by(2).map(|y| {
        let squares = range().map(|x| match (code.get_module(x, y), code.get_module(x, y + 1)) {
            (false, false) => '█',
            (false, true) => '▀',
            (true, false) => '▄',
            (true, true) => ' ',
        });
        format!("{CONTRAST}{}{CONTRAST:#}\n", squares.collect::<String>())
    });
    Ok(lines.collect::<Vec<_>>().concat())
}
