// SPDX-License-Identifier: GPL-2.0

//! The options of a FUSE mount: the module's, and those that FUSE's users know.

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::Path;
use std::time::Duration;

use anyhow::{anyhow, bail, Result};
use zrofs_image::format::Warnings;
use zrofs_image::fuse::Settings;

use crate::arguments::number;
use crate::privilege;
use crate::subcommands::mount::options::Options;

/// Whose defaults hold.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    /// Root's mount is for all users, and a mount for all users has its permissions checked.
    Module,
    /// Each of those has to be asked for.
    Libfuse,
}

/// They tune the module, and change nothing that a mount shows.
const MODULES_OWN: [&str; 6] = [
    "dax",
    "directio",
    "domain_id",
    "fetch_around",
    "inode_share",
    "record",
];

/// They mean nothing to the module either, or tune what is not tunable here.
const IGNORED: [&str; 33] = [
    "algorithm",
    "errors",
    "cache_strategy",
    "nodirectio",
    "sync",
    "async",
    "dirsync",
    "lazytime",
    "nolazytime",
    "clone_fd",
    "max_threads",
    "max_idle_threads",
    "max_background",
    "max_read",
    "max_readahead",
    "async_read",
    "kernel_cache",
    "auto_cache",
    "noauto_cache",
    "entry_timeout",
    "negative_timeout",
    "attr_timeout",
    "use_ino",
    "readdir_ino",
    "noforget",
    "remember",
    "nonempty",
    "big_writes",
    "intr",
    "debug",
    "splice_read",
    "splice_write",
    "splice_move",
];

/// The security module reads these.
const LABELS: [&str; 4] = ["context", "fscontext", "defcontext", "rootcontext"];

pub struct Wishes {
    pub settings: Settings,
    /// What the table of mounts shows as the source, and after `fuse.` as the type.
    pub source: OsString,
    pub subtype: String,
    /// For the kernel's FUSE driver.
    pub kernel_options: Vec<String>,
    pub auto_unmount: bool,
    pub idle_limit: Option<Duration>,
    allows_others: bool,
}

impl Wishes {
    pub fn parse(
        options: &Options,
        manner: Manner,
        file: &Path,
        warn: Warnings<'_>,
    ) -> Result<Self> {
        let mut wishes = Self {
            settings: Settings::default(),
            source: file.into(),
            subtype: "zrofs".into(),
            kernel_options: Vec::new(),
            auto_unmount: false,
            idle_limit: None,
            allows_others: manner == Manner::Module && privilege::is_root(),
        };
        for option in &options.rest {
            let (key, value) = option.split_once('=').unwrap_or((option, ""));
            match wishes
                .take(key, value)
                .map_err(|why| anyhow!("bad value for '{key}': {why}"))?
            {
                true => {}
                false if IGNORED.contains(&key) => {}
                false if LABELS.contains(&key) => wishes.kernel_options.push(option.clone()),
                false if MODULES_OWN.contains(&key) => {
                    warn(&format_args!("'{key}' has no effect through FUSE"))
                }
                false => bail!("unknown option '{}'", key.escape_debug()),
            }
        }
        let settings = &mut wishes.settings;
        settings.checks_permissions |= wishes.allows_others && manner == Manner::Module;
        // In a user namespace, the kernel passes on only the ACLs that it enforces.
        let is_outside = privilege::is_in_initial_namespace();
        settings.acls &= is_outside || settings.checks_permissions;
        settings.trusted_xattrs = is_outside;
        let words = [
            ("allow_other", wishes.allows_others),
            ("default_permissions", settings.checks_permissions),
        ];
        (wishes.kernel_options).extend(words.into_iter().filter(|it| it.1).map(|it| it.0.into()));
        Ok(wishes)
    }

    /// False for an option that it does not know.
    fn take(&mut self, key: &str, value: &str) -> Result<bool, &'static str> {
        let settings = &mut self.settings;
        let id = || {
            value
                .parse()
                .ok()
                .filter(|&id| id != u32::MAX)
                .ok_or("give a number from 0 to 4294967294")
        };
        match key {
            "uid" => settings.uid = Some(id()?),
            "gid" => settings.gid = Some(id()?),
            "acl" | "noacl" => settings.acls = key == "acl",
            "user_xattr" | "nouser_xattr" => settings.user_xattrs = key == "user_xattr",
            "threads" => settings.threads = threads(value)?,
            "cache_size" => settings.cache_bytes = number(value)?,
            "subdir" => settings.root = value.into(),
            "default_permissions" => settings.checks_permissions = true,
            "allow_other" => self.allows_others = true,
            "allow_root" => (self.allows_others, settings.only_root_and_owner) = (true, true),
            "auto_unmount" => self.auto_unmount = true,
            "fsname" => self.source = value.into(),
            "subtype" => self.subtype = value.into(),
            "timeout" => {
                let seconds: u32 = value.parse().or(Err("give a number of seconds"))?;
                self.idle_limit = (seconds != 0).then(|| Duration::from_secs(seconds.into()));
            }
            _ => return Ok(false),
        }
        Ok(true)
    }
}

fn threads(value: &str) -> Result<Option<NonZeroUsize>, &'static str> {
    match value {
        "multi" | "percpu" => Ok(None),
        "single" => Ok(Some(NonZeroUsize::MIN)),
        _ => value
            .parse()
            .map(Some)
            .or(Err("give single, multi, percpu or a number above 0")),
    }
}
