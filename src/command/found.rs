// SPDX-License-Identifier: GPL-2.0

//! The images in a file, as a table.

use zrofs_image::scan::Found;
use zrofs_image::Escaped;

/// The lines of a listing, with a heading.
pub fn table(found: &[Found]) -> Vec<String> {
    let heading = [
        "number",
        "offset",
        "size",
        "format",
        "variant",
        "wrapped in",
    ];
    let mut rows = vec![heading.map(String::from)];
    for (number, found) in (1..).zip(found) {
        let wrappers = found.place.wrappers.join(" > ");
        let wrappers = if wrappers.is_empty() { "-" } else { &wrappers };
        rows.push([
            usize::to_string(&number),
            found.place.offset.to_string(),
            found.size.to_string(),
            found.format.into(),
            found.variant.clone(),
            Escaped(wrappers.as_bytes()).to_string(),
        ]);
    }
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let [w0, w1, w2, w3, w4] = [0, 1, 2, 3, 4].map(width);
    let line = |[number, offset, size, format, variant, wrappers]: &[String; 6]| {
        format!(
            "{number:>w0$}  {offset:>w1$}  {size:>w2$}  {format:w3$}  {variant:w4$}  {wrappers}"
        )
    };
    rows.iter().map(line).collect()
}
