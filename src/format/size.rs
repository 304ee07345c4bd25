// SPDX-License-Identifier: GPL-2.0

//! Sizes as people type them, in mount options and on the command line.

/// Splits a size such as `64k`, `2M` or `1GiB` into its number and the bytes in its unit.
pub fn split_unit(text: &str) -> (&str, u64) {
    let short = text.strip_suffix("iB").unwrap_or(text);
    [('k', 1 << 10), ('m', 1 << 20), ('g', 1 << 30)]
        .into_iter()
        .find_map(|(letter, unit)| {
            let number = short.strip_suffix([letter, letter.to_ascii_uppercase()])?;
            Some((number, unit))
        })
        .unwrap_or((text, 1))
}
