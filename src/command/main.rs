// SPDX-License-Identifier: GPL-2.0

//! The `zrofs` command: arguments, output and exit status, over the `zrofs-image` library.
//!
//! | Module | Job |
//! |---|---|
//! | `subcommands` | one file for each |
//! | `helpers` | what the command does under other names, such as `mount.zrofs` and `squashfuse` |
//! | `arguments` | the arguments that several of those share |
//! | `profiles`, `mounts` | the saved profiles, and the module's mounts in sysfs |
//! | `mount_table`, `fusermount`, `privilege` | the system's mounts, FUSE's set-uid helper, and what the caller may do |
//! | `terminal` | the library's progress and notices, on standard error |
//! | `interrupt` | stopping cleanly at a signal |
//! | `status` | error messages and exit codes |
//! | `output` | standard output, JSON and progress bars |
//! | `facts`, `found`, `time` | named facts, the images in a file, and times, as they are printed |

mod arguments;
mod facts;
mod found;
mod fusermount;
mod helpers;
mod interrupt;
mod mount_table;
mod mounts;
mod output;
mod privilege;
mod profiles;
mod status;
mod subcommands;
mod terminal;
mod time;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use subcommands::{
    cat, check, e2compr, extract, generate, info, lofi, ls, map, mount, profile, record, scan,
    stat, umount,
};

/// Find, inspect, extract, mount and convert compressed read-only images
#[derive(Parser)]
#[command(name = "zrofs", version, after_help = status::HELP)]
enum Command {
    /// List the images inside a file
    Scan(scan::Args),
    /// Describe an image, and say whether the module can mount it
    Info(info::Args),
    /// List directories
    Ls(ls::Args),
    /// Write files to standard output
    Cat(cat::Args),
    /// Decode everything, and name each damaged path
    Check(check::Args),
    /// Show where a file's bytes are stored
    Map(map::Args),
    /// Unpack an image into a directory or a tar archive
    Extract(extract::Args),
    /// Mount an image, or the one inside a file, with the module or through FUSE
    Mount(mount::Args),
    /// Unmount an image, by its directory or its file
    #[command(alias = "unmount")]
    Umount(umount::Args),
    /// Show what mounts have read, waited for and decoded
    Stat(stat::Args),
    /// Record a program's start, so that its later starts wait less
    Record(record::Args),
    /// List, delete and load the recorded starts
    #[command(subcommand)]
    Profile(profile::Subcommand),
    /// Compress, uncompress and attach Solaris lofi disk images
    #[command(subcommand)]
    Lofi(lofi::Subcommand),
    /// Compress and uncompress ext2 images
    #[command(subcommand)]
    E2compr(e2compr::Subcommand),
    /// Print the man page or shell completions
    #[command(hide = true)]
    Generate(generate::Args),
}

fn main() -> ExitCode {
    // SAFETY: No other thread exists yet, and the default action runs none of our code. It makes
    // a closed pipe end the command quietly, as it does `cat`.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
    let words = Vec::from_iter(std::env::args_os());
    if let Some(code) = helpers::run(&words) {
        return code;
    }
    let words = ls::with_help(terminal::with_verbosity_after_subcommand(words));
    status::exit_code(match Command::parse_from(words) {
        Command::Scan(args) => scan::run(&args),
        Command::Info(args) => info::run(&args),
        Command::Ls(args) => ls::run(&args),
        Command::Cat(args) => cat::run(&args),
        Command::Check(args) => check::run(&args),
        Command::Map(args) => map::run(&args),
        Command::Extract(args) => extract::run(&args),
        Command::Mount(args) => mount::run(&args),
        Command::Umount(args) => umount::run(&args),
        Command::Stat(args) => stat::run(&args),
        Command::Record(args) => record::run(&args),
        Command::Profile(command) => profile::run(&command),
        Command::Lofi(command) => lofi::run(&command),
        Command::E2compr(command) => e2compr::run(&command),
        Command::Generate(args) => generate::run(&args, Command::command()),
    })
}
