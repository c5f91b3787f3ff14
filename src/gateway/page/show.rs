//! How a page shows times, amounts and things to copy.

use jiff::{SignedDuration, Timestamp};
use maud::{Markup, html};
use qrcode::{Color, QrCode};

/// The light modules that a scanner needs round a QR code.
const QUIET_ZONE: usize = 4;

/// The time of day. The script puts it in the reader's zone, with the day if that is not today.
pub fn time(at: Timestamp) -> Markup {
    html! { time datetime=(at.strftime("%FT%TZ")) { (at.strftime("%H:%M UTC")) } }
}

/// The same, always with its day and year.
pub fn date(at: Timestamp) -> Markup {
    html! { time.date datetime=(at.strftime("%FT%TZ")) { (at.strftime("%-d %b %Y, %H:%M UTC")) } }
}

pub fn length(of: SignedDuration) -> String {
    let minutes = of.as_mins().max(0).unsigned_abs();
    match (minutes / 60, minutes % 60) {
        (0, 0) => "under a minute".to_owned(),
        (0, minutes) => count(minutes, "minute"),
        (hours, 0) => count(hours, "hour"),
        (hours, minutes) => format!("{} {}", count(hours, "hour"), count(minutes, "minute")),
    }
}

pub fn count(number: u64, thing: &str) -> String {
    format!("{number} {thing}{}", if number == 1 { "" } else { "s" })
}

/// In the decimal units that file managers use.
pub fn bytes(size: u64) -> String {
    let mut amount = size as f64;
    for unit in ["kB", "MB", "GB", "TB"]
        .into_iter()
        .filter(|_| size >= 1000)
    {
        amount /= 1000.0;
        if amount < 999.5 || unit == "TB" {
            return format!("{amount:.*} {unit}", usize::from(amount < 9.95));
        }
    }
    count(size, "byte")
}

/// `what` completes the button's label for a screen reader, as in "the link".
pub fn copyable(text: &str, what: &str) -> Markup {
    html! {
        div.copy {
            code { (text) }
            button type="button" data-copy aria-label={ "Copy " (what) } { "Copy" }
        }
    }
}

/// Nothing if the text is too long for one.
pub fn qr_code(text: &str, label: &str) -> Markup {
    let Ok(code) = QrCode::new(text) else {
        return html! {};
    };
    let (width, mut path) = (code.width(), String::new());
    for (y, row) in code.to_colors().chunks(width).enumerate() {
        let mut x = QUIET_ZONE;
        for run in row.chunk_by(|a, b| a == b) {
            if run[0] == Color::Dark {
                path += &format!("M{x} {}h{1}v1h-{1}z", y + QUIET_ZONE, run.len());
            }
            x += run.len();
        }
    }
    let side = width + 2 * QUIET_ZONE;
    html! {
        svg.qr role="img" aria-label=(label) viewBox={ "0 0 " (side) " " (side) } shape-rendering="crispEdges" {
            path d=(path) {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_are_rounded_and_never_read_as_a_thousand_of_a_unit() {
        let sizes = [0, 1, 999, 1000, 9_960, 999_499, 999_500, u64::MAX].map(bytes);
        let shown = "0 bytes|1 byte|999 bytes|1.0 kB|10 kB|999 kB|1.0 MB|18446744 TB";
        assert_eq!(sizes.join("|"), shown);
        let lengths = [-5, 59, 60, 3600, 7320].map(|it| length(SignedDuration::from_secs(it)));
        let shown = "under a minute|under a minute|1 minute|1 hour|2 hours 2 minutes";
        assert_eq!(lengths.join("|"), shown);
    }
}
