// SPDX-License-Identifier: GPL-2.0

//! One file for each subcommand. `manual.roff` has the prose of the man page that `generate` prints.

pub mod cat;
pub mod check;
pub mod e2compr;
pub mod extract;
pub mod generate;
pub mod info;
pub mod lofi;
pub mod ls;
pub mod map;
pub mod mount;
pub mod profile;
pub mod record;
pub mod scan;
pub mod stat;
pub mod umount;
