// SPDX-License-Identifier: GPL-2.0

//! The bios of one read, and keeping their device open until they have ended.

use core::iter::Peekable;
use core::ptr;
use core::sync::atomic::{AtomicI32, AtomicUsize, Ordering};

use kernel::error::to_result;
use kernel::prelude::*;
use kernel::types::Opaque;

use super::handle::BlockHandle;
use super::stopwatch::Stopwatch;
use crate::sys::folio::Unfilled;
use crate::sys::{c, task, PAGE};

const SECTOR_SHIFT: u32 = 9;

/// Something that happens once, for any number of threads to wait for.
///
/// # Invariants
///
/// The completion has been initialised where it is.
#[repr(transparent)]
struct Event(Opaque<c::completion>);

impl Event {
    /// Boxes a value that holds an event, and initialises that.
    fn boxed<T>(make: impl FnOnce(Self) -> T, event: impl FnOnce(&T) -> &Self) -> Result<KBox<T>> {
        let boxed = KBox::new(make(Self(Opaque::uninit())), GFP_KERNEL)?;
        // SAFETY: Nobody uses the event yet, and its owners never move it out of the box.
        unsafe { c::zrofs_init_completion(event(&boxed).0.get()) };
        Ok(boxed)
    }

    /// # Safety
    ///
    /// The event is alive. A waiter may free it before this returns, so it takes no reference.
    unsafe fn signal(this: *const Self) {
        // SAFETY: By the contract. A waiter cannot return before `complete_all` drops its lock.
        unsafe { c::complete_all(this.cast_mut().cast()) }
    }

    fn wait(&self) {
        // SAFETY: By the invariant.
        task::unplugged(|| unsafe { c::wait_for_completion_io(self.0.get()) });
    }
}

/// Counts the reads of a device, and one more until its [`OpenDevice`] is dropped.
struct Traffic {
    users: AtomicUsize,
    ended: Event,
    stopwatch: Stopwatch,
}

impl Traffic {
    /// Counts a read of `bytes`.
    #[inline]
    fn begin_read(&self, bytes: usize) {
        self.users.fetch_add(1, Ordering::Relaxed);
        self.stopwatch.start(Some(bytes as u64));
    }

    /// Calls `announce`, which may wake the reader, and gives up a read's count.
    ///
    /// # Safety
    ///
    /// The count is the caller's, from `begin_read`.
    #[inline]
    unsafe fn end_read(this: *const Self, announce: impl FnOnce()) {
        // SAFETY: By the contract, `this` is alive until the count is given up.
        unsafe {
            (*this).stopwatch.stop();
            announce();
            Self::leave(this);
        }
    }

    /// # Safety
    ///
    /// The caller gives up one of the counts, which keep `this` alive.
    unsafe fn leave(this: *const Self) {
        // SAFETY: By the contract. After the last count, the owner waits for the event.
        unsafe {
            if (*this).users.fetch_sub(1, Ordering::AcqRel) == 1 {
                Event::signal(ptr::addr_of!((*this).ended));
            }
        }
    }
}

/// The only way to submit a bio. Dropping it waits for all reads, and then closes the device.
///
/// # Invariants
///
/// This value owns one of the counts of `traffic`.
pub(super) struct OpenDevice {
    traffic: KBox<Traffic>,
    handle: BlockHandle,
}

// SAFETY: Bios may be submitted and waited for on any thread.
unsafe impl Send for OpenDevice {}
// SAFETY: As above, and the count is atomic.
unsafe impl Sync for OpenDevice {}

impl OpenDevice {
    pub(super) fn new(handle: BlockHandle) -> Result<Self> {
        let traffic = |ended| Traffic {
            users: AtomicUsize::new(1),
            ended,
            stopwatch: Stopwatch::default(),
        };
        Ok(Self {
            traffic: Event::boxed(traffic, |this| &this.ended)?,
            handle,
        })
    }

    pub(super) fn as_raw(&self) -> *mut c::block_device {
        self.handle.as_raw()
    }

    pub(super) fn stopwatch(&self) -> &Stopwatch {
        &self.traffic.stopwatch
    }

    /// Starts a read that is waited for.
    ///
    /// # Safety
    ///
    /// The memory is the device's to write until the result has been waited for or dropped.
    pub(super) unsafe fn start(&self, read: Read<impl Pieces>) -> Result<Pending> {
        let request = Event::boxed(|ended| self.request(ended), |request| &request.target)?;
        let raw = ptr::from_ref(&*request);
        // SAFETY: By the contract. A `Pending` keeps the box until the read has ended.
        unsafe { Request::end_part(raw, self.submit(raw, read)) };
        Ok(Pending(request))
    }

    /// Starts a read that nobody waits for. Its end passes the result to `target`.
    ///
    /// # Safety
    ///
    /// The memory that `describe` names is the device's to write for as long as `target` lives.
    pub(super) unsafe fn launch<'a, T: Unattended + 'a, P: Pieces>(
        &self,
        target: T,
        describe: impl FnOnce(&'a T) -> Read<P>,
    ) -> Result {
        let request = KBox::into_raw(KBox::new(self.request(target), GFP_KERNEL)?);
        // SAFETY: By the contract. The box is freed by the read's end, which comes only after
        // `submit` has dropped the pieces, and with them the borrow.
        unsafe { Request::end_part(request, self.submit(request, describe(&(*request).target))) };
        Ok(())
    }

    /// Starts a read of one whole folio, which needs no state but its bio. `offset` is a sector's.
    #[inline]
    pub(super) fn launch_folio(&self, folio: Unfilled, offset: u64) {
        /// # Safety
        ///
        /// Only the block layer calls it, for the bio below.
        unsafe extern "C" fn end_io(bio: *mut c::bio) {
            // SAFETY: By the contract, the bio is ours again, and owns the folio's lock and a count.
            unsafe {
                let (traffic, success) = ((*bio).bi_private, (*bio).bi_status == 0);
                let folio = c::zrofs_bio_first_folio_all(bio);
                c::bio_put(bio);
                c::zrofs_flush_dcache_folio(folio);
                Traffic::end_read(traffic.cast(), || c::zrofs_folio_end_read(folio, success));
            }
        }

        let (folio, view) = folio.into_raw();
        self.traffic.begin_read(view.size);
        // SAFETY: The folio's bytes are ours to write. A new bio has room for one folio, and is ours
        // until it is submitted.
        unsafe {
            let bio = c::zrofs_bio_alloc_read(self.as_raw(), 1, offset >> SECTOR_SHIFT);
            c::zrofs_bio_add_folio(bio, folio.as_ptr());
            (*bio).bi_end_io = Some(end_io);
            (*bio).bi_private = ptr::from_ref(&*self.traffic).cast_mut().cast();
            c::submit_bio(bio);
        }
    }

    fn request<T>(&self, target: T) -> Request<T> {
        Request {
            parts: AtomicUsize::new(1),
            errno: AtomicI32::new(0),
            traffic: ptr::from_ref(&*self.traffic),
            target,
        }
    }

    /// Submits the bios, and returns the errno with which the caller must end the first part.
    ///
    /// Bios come from a mempool, which allows a task one that it has not submitted. So they are
    /// counted, and not chained.
    ///
    /// # Safety
    ///
    /// `request` is new, from this device, and lives until it ends. Until then the memory is the
    /// device's to write.
    unsafe fn submit<T: Target>(&self, request: *const Request<T>, read: Read<impl Pieces>) -> i32 {
        self.traffic.begin_read(read.len);
        let Read {
            mut offset,
            mut len,
            pieces,
        } = read;
        let mut pieces = pieces.peekable();
        // SAFETY: By the contract. The request's first part keeps it alive, and each bio has
        // another. A bio is ours until it is submitted.
        unsafe {
            while len != 0 && pieces.len() != 0 {
                let vectors = pieces.len().min(c::BIO_MAX_VECS as usize) as u16;
                let bio = c::zrofs_bio_alloc_read(self.as_raw(), vectors, offset >> SECTOR_SHIFT);
                let added = add_pieces(bio, &mut pieces, len);
                (offset, len) = (offset + added as u64, len - added);
                (*bio).bi_end_io = Some(Request::<T>::end_io);
                (*bio).bi_private = request.cast_mut().cast();
                (*request).parts.fetch_add(1, Ordering::Relaxed);
                c::submit_bio(bio);
            }
        }
        match len {
            0 => 0,
            _ => EINVAL.to_errno(),
        }
    }
}

impl Drop for OpenDevice {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { Traffic::leave(ptr::from_ref(&*self.traffic)) };
        self.traffic.ended.wait();
    }
}

/// The address and length of each physically contiguous piece of memory. None is empty.
pub(super) trait Pieces: ExactSizeIterator<Item = (*mut u8, usize)> {}

impl<T: ExactSizeIterator<Item = (*mut u8, usize)>> Pieces for T {}

/// `len` bytes from `offset` of a device, and where they go. All are whole sectors.
pub(super) struct Read<P> {
    pub(super) offset: u64,
    pub(super) len: usize,
    pub(super) pieces: P,
}

/// Adds pieces until the bio is full or has `most` bytes, and returns how many it has.
///
/// # Safety
///
/// The bio is the caller's, and the pieces are mapped memory.
unsafe fn add_pieces(bio: *mut c::bio, pieces: &mut Peekable<impl Pieces>, most: usize) -> usize {
    let mut added = 0;
    while let Some(&(address, size)) = pieces.peek().filter(|_| added < most) {
        let size = size.min(most - added);
        let within = (address as usize % PAGE as usize) as u32;
        // SAFETY: By the contract. No contiguous allocation has 4 GiB.
        let accepted = unsafe {
            let page = match c::is_vmalloc_addr(address.cast()) {
                true => c::vmalloc_to_page(address.cast()),
                false => c::zrofs_virt_to_page(address.cast()),
            };
            c::bio_add_page(bio, page, size as u32, within)
        };
        if accepted == 0 {
            break;
        }
        added += size;
        pieces.next();
    }
    added
}

/// One read.
///
/// # Invariants
///
/// Once submitted, it owns a count of `traffic` until `parts` is 0.
struct Request<T> {
    /// One for each bio that is under way, and one until the last has been submitted.
    parts: AtomicUsize,
    errno: AtomicI32,
    traffic: *const Traffic,
    target: T,
}

impl<T: Target> Request<T> {
    /// # Safety
    ///
    /// Only the block layer calls it, for a bio of [`OpenDevice::submit`].
    unsafe extern "C" fn end_io(bio: *mut c::bio) {
        // SAFETY: By the contract, the bio is ours again, and owns a part of its request.
        unsafe {
            let (this, status) = ((*bio).bi_private, (*bio).bi_status);
            c::bio_put(bio);
            Self::end_part(this.cast(), c::blk_status_to_errno(status));
        }
    }

    /// # Safety
    ///
    /// The caller gives up one of the parts, which keep `this` alive.
    unsafe fn end_part(this: *const Self, errno: i32) {
        // SAFETY: By the contract and the invariant.
        unsafe {
            if errno != 0 {
                (*this).errno.store(errno, Ordering::Relaxed);
            }
            if (*this).parts.fetch_sub(1, Ordering::AcqRel) == 1 {
                Traffic::end_read((*this).traffic, || T::end(this));
            }
        }
    }
}

/// What learns that a read has ended.
trait Target: Sized {
    /// Runs in any context.
    ///
    /// # Safety
    ///
    /// The request has ended, and the caller does not use it again.
    unsafe fn end(request: *const Request<Self>);
}

impl Target for Event {
    unsafe fn end(request: *const Request<Self>) {
        // SAFETY: Its `Pending` keeps the request until this signal.
        unsafe { Self::signal(ptr::addr_of!((*request).target)) }
    }
}

/// The target of a read that nobody waits for.
pub(super) trait Unattended: Send + 'static {
    /// Runs in any context, so neither this nor dropping the value may sleep.
    fn end(self, result: Result);
}

impl<T: Unattended> Target for T {
    unsafe fn end(request: *const Request<Self>) {
        // SAFETY: `launch` has left this box to the end of the read.
        let request = KBox::into_inner(unsafe { KBox::from_raw(request.cast_mut()) });
        request.target.end(to_result(request.errno.into_inner()));
    }
}

/// A read for any number of threads to wait for. Dropping it waits too.
///
/// # Invariants
///
/// The request has been submitted.
pub(super) struct Pending(KBox<Request<Event>>);

// SAFETY: A read may be waited for on any thread.
unsafe impl Send for Pending {}
// SAFETY: After `complete_all`, every wait returns.
unsafe impl Sync for Pending {}

impl Pending {
    pub(super) fn wait(&self) -> Result {
        // Each of a window's steps comes here, on any CPU, and the event has a lock. It may have
        // yet to be signalled, so `drop` always waits.
        if self.0.parts.load(Ordering::Acquire) != 0 {
            self.0.target.wait();
        }
        to_result(self.0.errno.load(Ordering::Relaxed))
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.0.target.wait();
    }
}
