// SPDX-License-Identifier: GPL-2.0

//! Flags, the label, and e2compr's ioctls.

use kernel::ioctl::{_IOR, _IOW};
use kernel::prelude::*;

use super::report::Report;
use super::Inode;
use crate::format::{ClusterQuery, Kind};
use crate::sys::errno;
use crate::sys::vfs::ioctls::{
    FSLABEL_MAX, FS_IOC32_GETFLAGS, FS_IOC_GETFLAGS, FS_IOC_GETFSLABEL, FS_IOC_SETFSLABEL,
};
use crate::sys::vfs::UserAddress;

// These take a `long`. Each is written for 64 bits, and a 32-bit program gives another size.
const E2COMPR: u32 = b'c' as u32;
const GET_CLUSTER_SIZE: u32 = _IOR::<i64>(E2COMPR, 0);
const GET_METHOD: u32 = _IOR::<i64>(E2COMPR, 1);
const GET_FIRST_CLUSTER_SIZE: u32 = _IOR::<i64>(E2COMPR, 2);
const GET_CLUSTER_BIT: u32 = _IOR::<i64>(E2COMPR, 3);
const GET_RATIO: u32 = _IOR::<i64>(E2COMPR, 4);
const SET_CLUSTER_SIZE: u32 = _IOW::<i64>(E2COMPR, 0);
const SET_METHOD: u32 = _IOW::<i64>(E2COMPR, 1);
const RECOGNIZE_COMPRESSED: u32 = _IOW::<i64>(E2COMPR, 2);

/// The bits of a command that say 32 and 64 bits.
const NARROW: u32 = _IOR::<i32>(0, 0) ^ _IOR::<()>(0, 0);
const WIDE: u32 = _IOR::<i64>(0, 0) ^ _IOR::<()>(0, 0);

/// The argument of an e2compr ioctl: `long`s of the caller's width.
#[derive(Clone, Copy)]
struct Longs {
    address: UserAddress,
    is_narrow: bool,
}

impl Longs {
    fn read(self) -> Result<u64> {
        Ok(match self.is_narrow {
            true => u32::from_ne_bytes(self.address.read()?).into(),
            false => u64::from_ne_bytes(self.address.read()?),
        })
    }

    fn write<const N: usize>(self, values: [u64; N]) -> Result {
        if !self.is_narrow {
            return (self.address).write(values.map(u64::to_ne_bytes).as_flattened());
        }
        if values.iter().any(|&value| value > u32::MAX.into()) {
            return Err(errno::overflow());
        }
        let values = values.map(|value| (value as u32).to_ne_bytes());
        self.address.write(values.as_flattened())
    }
}

pub(super) fn answer(inode: &Inode, command: u32, argument: UserAddress) -> Result {
    match command {
        // On a 32-bit kernel they are one.
        _ if [FS_IOC_GETFLAGS, FS_IOC32_GETFLAGS].contains(&command) => {
            argument.write(&inode.disk.attributes.flags.ok_or(ENOTTY)?.to_ne_bytes())
        }
        FS_IOC_GETFSLABEL => {
            let mut label = [0; FSLABEL_MAX as usize];
            crate::codec::copy_prefix(&mut label, &inode.superblock().volume.summary.label);
            argument.write(&label)
        }
        FS_IOC_SETFSLABEL => Err(EROFS),
        _ => answer_for_clusters(inode, command, argument),
    }
}

fn answer_for_clusters(inode: &Inode, command: u32, address: UserAddress) -> Result {
    let is_narrow = command & (NARROW | WIDE) == NARROW;
    let command = command ^ if is_narrow { NARROW | WIDE } else { 0 };
    let argument = Longs { address, is_narrow };
    let mount = inode.superblock();
    let ask = |query| {
        let answer = mount
            .volume
            .query_clusters(&mount.image().tree(), &inode.disk, query);
        answer.report(inode)?.ok_or(ENOTTY)
    };
    let reply = |query| argument.write([ask(query)?]);
    // This also turns away the formats that have no clusters.
    let cluster_size = ask(ClusterQuery::Size)?;
    let is_file = inode.disk.attributes.kind == Kind::File;
    match command {
        GET_CLUSTER_SIZE => argument.write([cluster_size]),
        GET_METHOD => reply(ClusterQuery::Method),
        GET_FIRST_CLUSTER_SIZE => reply(ClusterQuery::FirstSize),
        GET_CLUSTER_BIT | GET_RATIO | RECOGNIZE_COMPRESSED if !is_file => {
            Err(errno::not_implemented())
        }
        GET_CLUSTER_BIT => reply(ClusterQuery::IsCompressed(argument.read()?)),
        GET_RATIO if ask(ClusterQuery::HasFailed)? != 0 => Err(EPERM),
        GET_RATIO => {
            let sectors = [
                ask(ClusterQuery::UncompressedSectors)?,
                inode.disk.attributes.sectors,
            ];
            argument.write(sectors)
        }
        SET_CLUSTER_SIZE | SET_METHOD if !inode.is_callers() => Err(EPERM),
        SET_CLUSTER_SIZE | SET_METHOD | RECOGNIZE_COMPRESSED => Err(EROFS),
        _ => Err(ENOTTY),
    }
}
