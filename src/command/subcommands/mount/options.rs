// SPDX-License-Identifier: GPL-2.0

//! Sorts the options of `-o`: those that choose the image, the mount's flags, those that belong to
//! user space, and the filesystem's own.

use anyhow::{anyhow, bail, Result};
use rustix::mount::{MountAttrFlags as Attribute, MountFlags};

use crate::arguments::ImageArgs;

/// An option that belongs to a mount, and not to its filesystem.
pub struct Flag {
    pub name: &'static str,
    opposite: &'static str,
    attribute: Attribute,
    /// The same for `mount(2)`.
    pub classic: MountFlags,
}

const fn flag(
    name: &'static str,
    opposite: &'static str,
    attribute: Attribute,
    classic: MountFlags,
) -> Flag {
    Flag {
        name,
        opposite,
        attribute,
        classic,
    }
}

static FLAGS: [Flag; 5] = [
    flag(
        "nosuid",
        "suid",
        Attribute::MOUNT_ATTR_NOSUID,
        MountFlags::NOSUID,
    ),
    flag(
        "nodev",
        "dev",
        Attribute::MOUNT_ATTR_NODEV,
        MountFlags::NODEV,
    ),
    flag(
        "noexec",
        "exec",
        Attribute::MOUNT_ATTR_NOEXEC,
        MountFlags::NOEXEC,
    ),
    flag(
        "noatime",
        "atime",
        Attribute::MOUNT_ATTR_NOATIME,
        MountFlags::NOATIME,
    ),
    flag(
        "nosymfollow",
        "symfollow",
        Attribute::MOUNT_ATTR_NOSYMFOLLOW,
        MountFlags::NOSYMFOLLOW,
    ),
];

/// What people give `mount`, and what changes nothing here.
const IGNORED: [&str; 19] = [
    "",
    "defaults",
    "loop",
    "ro",
    "rw",
    "diratime",
    "nodiratime",
    "relatime",
    "norelatime",
    "strictatime",
    "nostrictatime",
    "auto",
    "noauto",
    "nofail",
    "_netdev",
    "comment",
    "nouser",
    "nousers",
    "uhelper",
];

/// These ask `mount` itself to change what is mounted, so they cannot be passed over.
const MOUNTS_OWN: [&str; 5] = [
    "X-mount.subdir",
    "X-mount.idmap",
    "X-mount.owner",
    "X-mount.group",
    "X-mount.mode",
];

pub struct Options {
    pub attributes: Attribute,
    /// For the module or the FUSE server.
    pub rest: Vec<String>,
}

impl Options {
    /// Those that choose the image go to `choice`.
    pub fn sort(list: &[String], choice: &mut ImageArgs) -> Result<Self> {
        let mut options = Self {
            attributes: Attribute::empty(),
            rest: Vec::new(),
        };
        for option in list {
            let (key, value) = option.split_once('=').unwrap_or((option, ""));
            let bad = |why| anyhow!("bad value for '{key}': {why}");
            match key {
                // As with `mount`, a later option undoes what these imply.
                "user" | "users" => options.set_flags(&["nosuid", "nodev", "noexec"]),
                "owner" | "group" => options.set_flags(&["nosuid", "nodev"]),
                _ if MOUNTS_OWN.contains(&key) => bail!("only 'mount -t zrofs' takes {key}"),
                _ if IGNORED.contains(&key) || key.starts_with("x-") || key.starts_with("X-") => {}
                _ if options.set_flag(option) || choice.take_option(key, value).map_err(bad)? => {}
                _ => options.rest.push(option.clone()),
            }
        }
        Ok(options)
    }

    fn set_flags(&mut self, names: &[&str]) {
        for name in names {
            self.set_flag(name);
        }
    }

    /// False if `option` names no flag.
    fn set_flag(&mut self, option: &str) -> bool {
        let flag = FLAGS
            .iter()
            .find(|it| option == it.name || option == it.opposite);
        flag.inspect(|it| self.attributes.set(it.attribute, option == it.name))
            .is_some()
    }

    /// The flags that are set.
    pub fn flags(&self) -> impl Iterator<Item = &'static Flag> + '_ {
        FLAGS
            .iter()
            .filter(|it| self.attributes.contains(it.attribute))
    }
}
