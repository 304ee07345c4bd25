// SPDX-License-Identifier: GPL-2.0

//! Times as they are printed. The C library's calendar knows the user's zone, and reaches as far as
//! that of `ls`.

use std::mem::MaybeUninit;

/// A time as `ls --time-style=long-iso` shows it, or its seconds if no calendar reaches that far.
pub fn local(seconds: i64) -> String {
    split(seconds, Zone::Local).map_or_else(|| format!("{seconds:16}"), |time| to_the_minute(&time))
}

/// A time as `2001-09-09 01:46:40 UTC`.
pub fn utc(seconds: u32) -> String {
    match split(seconds.into(), Zone::Utc) {
        Some(time) => format!("{}:{:02} UTC", to_the_minute(&time), time.tm_sec),
        None => seconds.to_string(),
    }
}

enum Zone {
    Local,
    Utc,
}

fn split(seconds: i64, zone: Zone) -> Option<libc::tm> {
    let split = match zone {
        Zone::Local => libc::localtime_r,
        Zone::Utc => libc::gmtime_r,
    };
    // A 32-bit system's calendar ends in 2038.
    let seconds = Some(seconds as libc::time_t).filter(|&it| i128::from(it) == seconds.into())?;
    let mut parts = MaybeUninit::uninit();
    // SAFETY: Either fills `parts` and points to them, or gives null. No thread sets the environment.
    unsafe { split(&seconds, parts.as_mut_ptr()).as_ref() }.copied()
}

fn to_the_minute(time: &libc::tm) -> String {
    let (year, month) = (i64::from(time.tm_year) + 1900, time.tm_mon + 1);
    format!(
        "{year:04}-{month:02}-{:02} {:02}:{:02}",
        time.tm_mday, time.tm_hour, time.tm_min
    )
}
