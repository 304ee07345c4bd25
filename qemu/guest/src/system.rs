// SPDX-License-Identifier: GPL-2.0

//! The system calls that `std` lacks.

use std::ffi::{CStr, CString};
use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::ptr::{null, null_mut};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{fmt, slice};

use libc::{c_int, c_long, syscall};

use crate::listing::Xattrs;

pub fn page_size() -> usize {
    // SAFETY: The call has no preconditions.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

fn checked(result: impl Into<c_long>) -> io::Result<c_long> {
    match result.into() {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result),
    }
}

fn c_path(path: &Path) -> io::Result<CString> {
    Ok(CString::new(path.as_os_str().as_bytes())?)
}

/// Writes a line to the kernel's log.
pub fn log(line: &str) -> io::Result<()> {
    fs::write("/dev/kmsg", format!("{line}\n"))
}

/// Reads records until there are no more.
fn drain(mut source: &File) -> String {
    let (mut text, mut record) = (String::new(), [0; 2048]);
    while let Ok(len @ 1..) = source.read(&mut record) {
        text += &String::from_utf8_lossy(&record[..len]);
    }
    text
}

/// The kernel's log, from the moment that it was opened.
pub struct KernelLog(File);

impl KernelLog {
    pub fn open() -> io::Result<Self> {
        let mut options = OpenOptions::new();
        let options = options.read(true).custom_flags(libc::O_NONBLOCK);
        let mut file = options.open("/dev/kmsg")?;
        file.seek(SeekFrom::End(0))?;
        Ok(Self(file))
    }

    pub fn news(&self) -> String {
        drain(&self.0)
    }
}

/// Why a mount failed.
#[derive(Debug)]
pub struct Refusal {
    pub error: io::Error,
    /// The `fs_context` log, which is what `mount` prints.
    pub log: String,
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        let log = String::new();
        Self { error, log }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "mount: {}: {}", self.error, self.log.trim_end())
    }
}

impl std::error::Error for Refusal {}

/// A mount on a directory of its own. Dropping it detaches it.
pub struct Mount(pub PathBuf);

fn descriptor(result: c_long) -> io::Result<File> {
    // SAFETY: The callers pass a new descriptor.
    checked(result).map(|fd| unsafe { File::from_raw_fd(fd as c_int) })
}

fn configure(context: &File, options: &str) -> io::Result<()> {
    let set = |command: libc::c_uint, key: Option<&str>, value: Option<&str>| {
        let strings = [key, value].map(|text| text.and_then(|text| CString::new(text).ok()));
        let [key, value] = strings
            .each_ref()
            .map(|s| s.as_deref().map_or(null(), CStr::as_ptr));
        // SAFETY: The pointers are null or C strings.
        checked(unsafe {
            syscall(
                libc::SYS_fsconfig,
                context.as_raw_fd(),
                command,
                key,
                value,
                0,
            )
        })
    };
    const FLAG: libc::c_uint = 0;
    const STRING: libc::c_uint = 1;
    const CREATE: libc::c_uint = 6;
    for option in options.split(',').chain(["ro"]) {
        match option.split_once('=') {
            Some((key, value)) => set(STRING, Some(key), Some(value))?,
            None => set(FLAG, Some(option), None)?,
        };
    }
    set(CREATE, None, None).map(drop)
}

impl Mount {
    /// Mounts `TYPE,source=PATH[,OPTION]...`.
    pub fn new(description: &str) -> Result<Self, Refusal> {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let (kind, options) = description.split_once(',').unwrap_or((description, ""));
        let kind = c_path(Path::new(kind))?;
        // SAFETY: The name is a C string.
        let context = descriptor(unsafe { syscall(libc::SYS_fsopen, kind.as_ptr(), 0) })?;
        if let Err(error) = configure(&context, options) {
            let log = drain(&context);
            return Err(Refusal { error, log });
        }
        let (fd, flags) = (context.as_raw_fd(), libc::MOUNT_ATTR_NODEV);
        // SAFETY: There are no pointers.
        let tree = descriptor(unsafe { syscall(libc::SYS_fsmount, fd, 0, flags) })?;
        let name = format!(
            "/tmp/mount-{}-{}",
            std::process::id(),
            COUNT.fetch_add(1, Relaxed)
        );
        fs::create_dir(&name)?;
        let mount = Self(name.into());
        let (from, to) = (tree.as_raw_fd(), c_path(&mount.0)?);
        let (here, flags) = (libc::AT_FDCWD, libc::MOVE_MOUNT_F_EMPTY_PATH);
        // SAFETY: Both paths are C strings.
        checked(unsafe {
            syscall(
                libc::SYS_move_mount,
                from,
                c"".as_ptr(),
                here,
                to.as_ptr(),
                flags,
            )
        })?;
        Ok(mount)
    }

    fn release(&self, flags: c_int) -> io::Result<()> {
        let path = c_path(&self.0)?;
        // SAFETY: The path is a C string.
        checked(unsafe { libc::umount2(path.as_ptr(), flags) }).map(drop)
    }

    /// Fails if anything still holds the mount.
    pub fn unmount(self) -> io::Result<()> {
        self.release(0)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = self.release(libc::MNT_DETACH);
        let _ = fs::remove_dir(&self.0);
    }
}

/// A loop device over a file.
pub struct Loop {
    device: File,
    pub path: String,
}

impl Loop {
    const SET_FD: libc::Ioctl = 0x4c00;
    const CLEAR_FD: libc::Ioctl = 0x4c01;
    const GET_FREE: libc::Ioctl = 0x4c82;

    pub fn new(file: &Path) -> io::Result<Self> {
        let (control, file) = (File::open("/dev/loop-control")?, File::open(file)?);
        // SAFETY: This takes no argument.
        let number = checked(unsafe { libc::ioctl(control.as_raw_fd(), Self::GET_FREE) })?;
        let path = format!("/dev/loop{number}");
        let device = File::open(&path)?;
        // SAFETY: This takes a descriptor.
        checked(unsafe { libc::ioctl(device.as_raw_fd(), Self::SET_FD, file.as_raw_fd()) })?;
        Ok(Self { device, path })
    }
}

impl Drop for Loop {
    fn drop(&mut self) {
        // SAFETY: This takes no argument.
        unsafe { libc::ioctl(self.device.as_raw_fd(), Self::CLEAR_FD) };
    }
}

/// Whole pages of a file.
pub struct Mapping(*mut libc::c_void, usize);

impl Mapping {
    pub fn new(file: &File, offset: u64, len: usize) -> io::Result<Self> {
        let (len, fd) = (len.next_multiple_of(page_size()), file.as_raw_fd());
        let (access, sharing) = (libc::PROT_READ, libc::MAP_SHARED);
        // SAFETY: The kernel chooses the address.
        let address = unsafe { libc::mmap(null_mut(), len, access, sharing, fd, offset as i64) };
        checked(address as c_long).map(|_| Self(address, len))
    }

    /// Faults the pages in, with an error in place of SIGBUS.
    pub fn populate(&self) -> io::Result<()> {
        // SAFETY: The range is ours.
        checked(unsafe { libc::madvise(self.0, self.1, libc::MADV_POPULATE_READ) }).map(drop)
    }

    pub fn bytes(&self) -> &[u8] {
        // SAFETY: The range is mapped, and nothing writes to these filesystems.
        unsafe { slice::from_raw_parts(self.0.cast(), self.1) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: The range is ours, and no longer borrowed.
        unsafe { libc::munmap(self.0, self.1) };
    }
}

/// Calls something that fills a buffer, first asking it for the size.
fn sized(call: impl Fn(*mut u8, usize) -> isize) -> io::Result<Vec<u8>> {
    let size = checked(call(null_mut(), 0) as c_long)? as usize;
    let mut bytes = vec![0; size.min(1 << 16)];
    if size > 0 {
        let len = checked(call(bytes.as_mut_ptr(), bytes.len()) as c_long)?;
        bytes.truncate(len as usize);
    }
    Ok(bytes)
}

pub fn xattrs(path: &Path) -> io::Result<Xattrs> {
    let path = c_path(path)?;
    // SAFETY: The buffer has that size.
    let names =
        sized(|buffer, size| unsafe { libc::llistxattr(path.as_ptr(), buffer.cast(), size) });
    let read = |name: &[u8]| {
        let key = CString::new(name)?;
        // SAFETY: As above.
        let get = |buffer: *mut u8, size| unsafe {
            libc::lgetxattr(path.as_ptr(), key.as_ptr(), buffer.cast(), size)
        };
        Ok((name.to_vec(), sized(get)?))
    };
    let names = names?;
    let names = names
        .split(|&byte| byte == 0)
        .filter(|name| !name.is_empty());
    names.map(read).collect()
}

pub fn seek(file: &File, offset: u64, whence: c_int) -> io::Result<u64> {
    // SAFETY: There are no pointers.
    checked(unsafe { libc::lseek(file.as_raw_fd(), offset as i64, whence) }).map(|at| at as u64)
}

pub fn advise(file: &File, advice: c_int) {
    // SAFETY: There are no pointers.
    unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, advice) };
}

pub fn contains(haystack: &[u8], needle: &[u8]) -> bool {
    let (bytes, wanted) = (haystack.as_ptr().cast(), needle.as_ptr().cast());
    // SAFETY: Both ranges are readable.
    !unsafe { libc::memmem(bytes, haystack.len(), wanted, needle.len()) }.is_null()
}

pub fn load_module() -> io::Result<()> {
    let file = File::open("/zrofs.ko")?;
    // SAFETY: The parameters are a C string.
    checked(unsafe { syscall(libc::SYS_finit_module, file.as_raw_fd(), c"".as_ptr(), 0) }).map(drop)
}

pub fn unload_module() -> io::Result<()> {
    // SAFETY: The name is a C string.
    checked(unsafe { syscall(libc::SYS_delete_module, c"zrofs".as_ptr(), 0) }).map(drop)
}

/// Starts a process that reads `file` cold over and over, and kills it after `pause`.
pub fn kill_a_reader(mut file: &File, pause: impl FnOnce()) -> io::Result<()> {
    let mut buffer = vec![0u8; 1 << 18];
    // SAFETY: The child makes only system calls.
    let child = checked(unsafe { libc::fork() })? as libc::pid_t;
    if child == 0 {
        loop {
            advise(file, libc::POSIX_FADV_DONTNEED);
            let _ = seek(file, 0, libc::SEEK_SET);
            while file.read(&mut buffer).is_ok_and(|len| len > 0) {}
        }
    }
    pause();
    // SAFETY: The process is our child, and the status may be null.
    unsafe {
        checked(libc::kill(child, libc::SIGKILL))?;
        checked(libc::waitpid(child, null_mut(), 0)).map(drop)
    }
}
