// SPDX-License-Identifier: GPL-2.0

//! A helper's command line. Its callers expect their own exit status for a wrong one.

use std::ffi::OsString;
use std::process;

pub fn parse_or_exit<T: clap::Parser>(words: &[OsString], wrong: u8) -> T {
    T::try_parse_from(words).unwrap_or_else(|error| {
        let _ = error.print();
        process::exit(if error.use_stderr() { wrong.into() } else { 0 })
    })
}
