// SPDX-License-Identifier: GPL-2.0

//! The headers of a POSIX pax archive, with the records of GNU tar for xattrs, ACLs and holes.

use std::ops::Range;

use crate::format::fields::Fields;
use crate::format::{Attributes, Kind, Timestamp};
use crate::inodes::{device_numbers, Xattr};

pub const BLOCK: u64 = 512;

const NAME: Range<usize> = 0..100;
const MODE: Range<usize> = 100..108;
const UID: Range<usize> = 108..116;
const GID: Range<usize> = 116..124;
const SIZE: Range<usize> = 124..136;
const MTIME: Range<usize> = 136..148;
const CHECKSUM: Range<usize> = 148..156;
const TYPE: usize = 156;
const LINK_NAME: Range<usize> = 157..257;
const MAGIC: Range<usize> = 257..265;
const MAJOR: Range<usize> = 329..337;
const MINOR: Range<usize> = 337..345;

/// What follows a member's header, or stands in for that.
pub enum Body<'a> {
    None,
    /// These parts of a regular file. The rest are holes.
    Content(&'a [Range<u64>]),
    Symlink(&'a [u8]),
    /// The path of an earlier member.
    HardLink(&'a [u8]),
}

/// A ustar header, and the records for what does not fit it.
struct Header {
    block: [u8; BLOCK as usize],
    records: Vec<u8>,
    is_binary: bool,
}

impl Header {
    fn new(kind: u8) -> Self {
        let mut header = Self {
            block: [0; BLOCK as usize],
            records: Vec::new(),
            is_binary: false,
        };
        header.block[TYPE] = kind;
        header.block[MAGIC].copy_from_slice(b"ustar\x0000");
        for field in [MODE, UID, GID, SIZE, MTIME, MAJOR, MINOR] {
            header.octal(field, 0);
        }
        header
    }

    /// Says whether `value` fits.
    fn octal(&mut self, field: Range<usize>, value: u64) -> bool {
        let digits = format!("{value:0width$o}", width = field.len() - 1);
        let fits = digits.len() < field.len();
        if fits {
            self.block[field][..digits.len()].copy_from_slice(digits.as_bytes());
        }
        fits
    }

    fn number(&mut self, field: Range<usize>, key: &str, value: u64) {
        if !self.octal(field, value) {
            self.record(key.as_bytes(), value.to_string().as_bytes());
        }
    }

    fn text(&mut self, field: Range<usize>, key: &str, value: &[u8]) {
        let len = value.len().min(field.len());
        self.block[field][..len].copy_from_slice(&value[..len]);
        if len < value.len() {
            self.path_record(key, value);
        }
    }

    fn path_record(&mut self, key: &str, path: &[u8]) {
        if std::str::from_utf8(path).is_err() && !std::mem::replace(&mut self.is_binary, true) {
            self.record(b"hdrcharset", b"BINARY");
        }
        self.record(key.as_bytes(), path);
    }

    /// A record starts with its length, which counts its own digits.
    fn record(&mut self, key: &[u8], value: &[u8]) {
        let digits = |number: usize| number.ilog10() as usize + 1;
        let rest = key.len() + value.len() + 3;
        let len = (rest + digits(rest + digits(rest))).to_string();
        (self.records).extend([len.as_bytes(), b" ", key, b"=", value, b"\n"].concat());
    }

    fn time(&mut self, time: Timestamp) {
        let fits = u64::try_from(time.seconds).is_ok_and(|seconds| self.octal(MTIME, seconds));
        if !fits || time.nanoseconds != 0 {
            let exact = i128::from(time.seconds) * 1_000_000_000 + i128::from(time.nanoseconds);
            let (sign, exact) = (if exact < 0 { "-" } else { "" }, exact.abs());
            let text = format!(
                "{sign}{}.{:09}",
                exact / 1_000_000_000,
                exact % 1_000_000_000
            );
            self.record(b"mtime", text.as_bytes());
        }
    }

    fn xattr(&mut self, Xattr { name, value }: &Xattr) {
        let mut key = b"SCHILY.xattr.".to_vec();
        for &byte in name {
            match byte {
                b'%' | b'=' => key.extend(format!("%{byte:02X}").bytes()),
                _ => key.push(byte),
            }
        }
        self.record(&key, value);
        let acl = name.strip_prefix(b"system.posix_acl_");
        if let (Some(kind @ (b"access" | b"default")), Some(text)) = (acl, acl_text(value)) {
            self.record(&[b"SCHILY.acl.", kind].concat(), text.as_bytes());
        }
    }

    fn append_to(mut self, bytes: &mut Vec<u8>) {
        if !self.records.is_empty() {
            let mut extended = Self::new(b'x');
            extended.text(NAME, "path", b"./PaxHeaders/entry");
            extended.octal(MODE, 0o644);
            extended.octal(SIZE, self.records.len() as u64);
            extended.append_to(bytes);
            bytes.append(&mut self.records);
            pad(bytes);
        }
        self.block[CHECKSUM].fill(b' ');
        let sum: u32 = self.block.iter().map(|&byte| u32::from(byte)).sum();
        self.block[CHECKSUM].copy_from_slice(format!("{sum:06o}\0 ").as_bytes());
        bytes.extend(self.block);
    }
}

/// An ACL as `getfacl -n` shows it, from the form that `getxattr(2)` gives.
fn acl_text(value: &[u8]) -> Option<String> {
    let mut rules = Vec::new();
    for rule in value.strip_prefix(&[2, 0, 0, 0])?.chunks(8) {
        let mut fields = Fields::little(rule);
        let (tag, bits, id) = (fields.u16().ok()?, fields.u16().ok()?, fields.u32().ok()?);
        let who = match tag {
            0x01 => "user:".into(),
            0x02 => format!("user:{id}"),
            0x04 => "group:".into(),
            0x08 => format!("group:{id}"),
            0x10 => "mask:".into(),
            0x20 => "other:".into(),
            _ => return None,
        };
        let may = ["---", "--x", "-w-", "-wx", "r--", "r-x", "rw-", "rwx"][usize::from(bits & 7)];
        rules.push(format!("{who}:{may}"));
    }
    Some(rules.join(","))
}

/// Fills the last block with zeros.
pub fn pad(bytes: &mut Vec<u8>) {
    bytes.resize(bytes.len().next_multiple_of(BLOCK as usize), 0);
}

/// Where the parts of a sparse file go. It comes before them.
fn sparse_map(parts: &[Range<u64>], size: u64) -> Vec<u8> {
    let ends_in_hole = parts.last().is_none_or(|last| last.end < size);
    let end = ends_in_hole.then_some(size..size);
    let mut map = format!("{}\n", parts.len() + usize::from(ends_in_hole)).into_bytes();
    for part in parts.iter().chain(&end) {
        map.extend(format!("{}\n{}\n", part.start, part.end - part.start).bytes());
    }
    pad(&mut map);
    map
}

/// All of a member that comes before its content. Sockets have none.
pub fn member(path: &[u8], stat: &Attributes, xattrs: &[Xattr], body: &Body<'_>) -> Vec<u8> {
    let mut header = Header::new(match (body, stat.kind) {
        (Body::HardLink(_), _) => b'1',
        (_, Kind::Symlink) => b'2',
        (_, Kind::CharDevice) => b'3',
        (_, Kind::BlockDevice) => b'4',
        (_, Kind::Directory) => b'5',
        (_, Kind::Fifo) => b'6',
        (_, Kind::File | Kind::Socket) => b'0',
    });
    let mut map = Vec::new();
    match *body {
        Body::None if stat.kind != Kind::Directory => {
            let (major, minor) = device_numbers(stat);
            header.octal(MAJOR, major.into());
            header.octal(MINOR, minor.into());
        }
        Body::None => {}
        Body::Symlink(target) | Body::HardLink(target) => {
            header.text(LINK_NAME, "linkpath", target)
        }
        Body::Content(parts) => {
            let len: u64 = parts.iter().map(|part| part.end - part.start).sum();
            if len < stat.size {
                map = sparse_map(parts, stat.size);
            }
            header.number(SIZE, "size", len + map.len() as u64);
        }
    }
    if !map.is_empty() {
        // A reader that knows no holes must not write the map under the file's name.
        let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or(path);
        let stand_in = [b"./GNUSparseFile.0/", &name[..name.len().min(80)]].concat();
        header.text(NAME, "path", &stand_in);
        header.record(b"GNU.sparse.major", b"1");
        header.record(b"GNU.sparse.minor", b"0");
        header.path_record("GNU.sparse.name", path);
        header.record(b"GNU.sparse.realsize", stat.size.to_string().as_bytes());
    } else if stat.kind == Kind::Directory {
        header.text(NAME, "path", &[path, b"/"].concat());
    } else {
        header.text(NAME, "path", path);
    }
    header.octal(MODE, stat.permissions.into());
    header.number(UID, "uid", stat.uid.into());
    header.number(GID, "gid", stat.gid.into());
    header.time(stat.mtime);
    xattrs.iter().for_each(|xattr| header.xattr(xattr));
    let mut bytes = Vec::new();
    header.append_to(&mut bytes);
    bytes.append(&mut map);
    bytes
}
