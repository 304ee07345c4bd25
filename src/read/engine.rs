// SPDX-License-Identifier: GPL-2.0

//! The executor: it maps a window, has it planned, claims its folios, starts its I/O and hands out
//! its batches. What to do is decided in `plan`.

use core::ffi::CStr;
use core::iter;
use core::ops::Range;

use kernel::prelude::{KBox, KVec, GFP_KERNEL};
use kernel::sync::Arc;

use super::budget::Budget;
use super::counters::Counters;
use super::decode::{Image, Job, Planned, Read, Workers};
use super::io::Placement;
use super::plan::readahead::{runs_ahead, Capacity, State};
use super::plan::tuning::{
    AROUND_WIDTHS, MAX_HELPING_READ, MAX_UNRESERVED_READS, MIN_WINDOW, UNRESERVED,
};
use super::plan::{dense, Action, Cover, DecodeAhead, Dispatch, Kind, Plan, Window};
use super::resources::Resources;
use crate::format::{Inode, Result, Unit, Volume};
use crate::sys::account::Reservation;
use crate::sys::cgroup::MemoryLimit;
use crate::sys::folio::Unfilled;
use crate::sys::landing::{Landing, Span};
use crate::sys::memory::{memstall_if, without_fs_reclaim};
use crate::sys::page_cache::Mapping;
use crate::sys::vfs::Readahead;
use crate::sys::workqueue::Workqueue;
use crate::sys::{task, PAGE};

/// A file to be read.
pub(crate) struct File<'a> {
    /// Its image.
    pub(crate) volume: &'a Volume,
    /// What the format knows of it.
    pub(crate) inode: &'a Inode,
    /// Its page cache.
    pub(crate) mapping: Mapping<'a>,
    /// Whether its reader has said that it reads at random.
    pub(crate) is_random: bool,
}

/// What is left to do for a readahead window.
enum Left {
    Nothing,
    /// All of it, as there was no room.
    Window(Window),
    /// Filling the gaps around it.
    Gaps(Window),
}

/// Reads the files of one mount.
pub(crate) struct Engine {
    workers: Workers,
    budget: Budget,
    decode_ahead: DecodeAhead,
}

impl Engine {
    /// Prepares to read an image, on up to `threads` workers beside the readers. It reads nothing yet.
    #[inline(never)]
    pub(crate) fn new(
        resources: &Resources,
        placement: Placement,
        threads: Option<usize>,
    ) -> Result<Self> {
        let number = placement.number;
        let counters = Arc::new(Counters::new(number), GFP_KERNEL)?;
        let image = Image::new(
            placement,
            resources.pool.clone(),
            &resources.standbys,
            counters,
        )?;
        let workqueue = Workqueue::new(number, 2 * image.depth())?;
        Ok(Self {
            workers: Workers::new(workqueue, resources.standbys.get(0)?, image, threads)?,
            budget: Budget::new()?,
            decode_ahead: DecodeAhead::default(),
        })
    }

    /// The image.
    #[inline]
    pub(crate) fn image(&self) -> &Image {
        self.workers.image()
    }

    /// Fills one page on this thread, and says why if it cannot.
    pub(crate) fn read_page(&self, file: &File<'_>, page: Unfilled) -> Result {
        let window = Window {
            bytes: page.range(),
            kind: Kind::Retry,
            fault: None,
            has_helper: false,
        };
        self.trace(file, &window, c"retry");
        let mut read = Read::new(&window, file.inode.attributes.size);
        let cover = &mut read.plan.cover;
        self.map(file, &window, cover);
        if let Some(error) = cover.failure {
            return Err(error);
        }
        let locked = self.locked_by(cover);
        let reservation = (locked > UNRESERVED.max(PAGE)).then(|| self.budget.reserve(locked));
        let reservation = reservation.transpose()?;
        let span = self.start(file, &window, &mut read, reservation, iter::once(page))?;
        self.execute(file, &window, &mut read, span)
    }

    /// Starts filling a window. Folios that fail stay unfilled, and come back to
    /// [`read_page`](Self::read_page) if somebody wants them.
    pub(crate) fn readahead(&self, file: &File<'_>, control: &mut Readahead<'_>) -> Result {
        match self.read_window(file, control)? {
            Left::Nothing => Ok(()),
            Left::Window(window) => self.wait_for_room(file, &window, control),
            Left::Gaps(gaps) => {
                self.trace(file, &gaps, c"dense");
                self.fill_gaps(file, &gaps, None, &mut 0)
            }
        }
    }

    /// Starts on the window itself. What is left comes after this frame has gone from the stack.
    #[inline(never)]
    fn read_window(&self, file: &File<'_>, control: &mut Readahead<'_>) -> Result<Left> {
        let (start, size, async_size) = control.latest_window();
        let mut state = State {
            start,
            size,
            async_size,
            limit: control.limit(),
            default_limit: control.default_limit(),
            last_read: control.last_read(),
        };
        let window = Window {
            has_helper: control.has_helper(),
            ..state.window(control.range(), PAGE)
        };
        self.trace(file, &window, state.access(&window));
        let miss = state.miss(&window).filter(|_| !file.is_random);
        state.adapt(&window, || self.capacity());
        control.set_limit(state.limit);

        let mut reservation = None;
        let mut read = Read::new(&window, file.inode.attributes.size);
        let cover = &mut read.plan.cover;
        if !self.admit(file, &window, cover, &mut reservation) {
            return Ok(Left::Window(window));
        }
        let further = miss.and_then(|miss| {
            let before =
                (file.mapping.cached()).saturating_sub(window.bytes.end - window.bytes.start);
            dense::around(miss, cover, before, || MemoryLimit::current().bytes)
        });
        let is_page = window.kind == Kind::Demand && cover.locked() == PAGE;
        let is_alone = is_page && further.is_none() && reservation.is_none();
        if let Some(at) = cover.plain().filter(|_| is_alone) {
            if self.image().start_page(at, || control.next_folio()) {
                return Ok(Left::Nothing);
            }
        }
        let folios = iter::from_fn(|| control.next_folio());
        let span = self.start(file, &window, &mut read, reservation, folios)?;
        if window.kind.is_speculative() {
            state.advance(read.plan.cover.kept.end);
            control.set_latest_window(state.start, state.size, state.async_size);
        }
        self.execute(file, &window, &mut read, span)?;
        Ok(further.map_or(Left::Nothing, |bytes| {
            Left::Gaps(Window {
                bytes,
                kind: Kind::Async,
                fault: None,
                has_helper: false,
            })
        }))
    }

    /// Maps a window whose folios are locked, if there is room for them and for the rest of its
    /// cover. They count from before the mapping, which may wait for the device.
    #[inline]
    fn admit(
        &self,
        file: &File<'_>,
        window: &Window,
        cover: &mut Cover,
        held: &mut Option<Reservation>,
    ) -> bool {
        // Advice starts small reads that nobody waits for, and as many as the device's queue takes.
        let exempt = match self.image().reads_under_way() < MAX_UNRESERVED_READS {
            true => UNRESERVED.max(PAGE),
            false => 0,
        };
        let mut fits = |bytes| self.budget.try_reserve(held, bytes, exempt);
        fits(cover.locked()) && {
            self.map(file, window, cover);
            fits(self.locked_by(cover))
        }
    }

    /// The bytes that reading `cover` keeps locked: its own, and those of one unit at a time in the
    /// cache of decoded units.
    #[inline]
    fn locked_by(&self, cover: &Cover) -> u64 {
        let missing = (cover.cached_units()).filter(|unit| !self.image().has_decoded(unit));
        let largest = missing.map(|unit| unit.decoded.capacity()).max();
        cover.locked() + u64::from(largest.unwrap_or(0))
    }

    /// Gives back a window that there is no room for. If its reader needs some of it, that is read
    /// when its turn comes, and holds no memory until then.
    #[cold]
    #[inline(never)]
    fn wait_for_room(
        &self,
        file: &File<'_>,
        window: &Window,
        control: &mut Readahead<'_>,
    ) -> Result {
        while let Some(folio) = control.next_folio() {
            file.mapping.remove(folio);
        }
        control.start_over();
        if window.kind == Kind::Async {
            return Ok(());
        }
        let needed = window.narrowed(MIN_WINDOW);
        let reservation = self.budget.reserve(self.would_lock(file, &needed))?;
        self.fill_gaps(file, &needed, Some(reservation), &mut 0)
    }

    /// As [`locked_by`](Self::locked_by), for a window that has not been mapped.
    #[inline(never)]
    fn would_lock(&self, file: &File<'_>, window: &Window) -> u64 {
        let mut cover = Cover::unmapped(window, file.inode.attributes.size, PAGE);
        self.map(file, window, &mut cover);
        self.locked_by(&cover)
    }

    /// Fills whatever of the pages `bytes` has no folios yet, for a replay. Returns the bytes of all
    /// the units that this took, whether it could read them or not.
    pub(crate) fn replay(&self, file: &File<'_>, bytes: Range<u64>) -> u64 {
        let window = Window {
            bytes,
            // A demand leaves the end of its last unit to the next window, which decodes that again.
            kind: Kind::Sync,
            fault: None,
            has_helper: false,
        };
        self.trace(file, &window, c"replay");
        let mut started = 0;
        let _ = without_fs_reclaim(|| self.fill_gaps(file, &window, None, &mut started));
        started
    }

    /// How many threads may decode at once, for one cgroup.
    pub(crate) fn threads(&self) -> usize {
        self.workers.count()
    }

    #[inline]
    fn trace(&self, file: &File<'_>, window: &Window, access: &CStr) {
        let tracer = self.image().counters.tracer;
        tracer.window(file.inode.attributes.number, &window.bytes, access);
    }

    /// Fills folios that were read ahead and wait for a worker, until those of a `read` of `bytes` are
    /// done. Returns whether it does so for such a reader, whose `latest` window has that `size` and
    /// `async_size`.
    #[inline]
    pub(crate) fn help(&self, file: &File<'_>, bytes: Range<u64>, latest: (u64, u64)) -> bool {
        if !runs_ahead(latest.0, latest.1) || bytes.end - bytes.start > MAX_HELPING_READ {
            return false;
        }
        let (position, end) = (bytes.start, bytes.end.min(file.inode.attributes.size));
        let would_wait = || position < end && file.mapping.is_unfilled(end - 1);
        if would_wait() {
            without_fs_reclaim(|| {
                if let Ok(submitter) = self.workers.submitter() {
                    submitter.catch_up(file.mapping.id(), would_wait);
                }
            });
        }
        true
    }

    fn capacity(&self) -> Capacity {
        Capacity {
            workers: self.workers.count(),
            backlog: self.workers.backlog(),
            memory: MemoryLimit::current().bytes,
        }
    }

    /// Starts filling whatever of `whole` has no folios yet, for as long as there is room. It adds
    /// the bytes of each cover to `started`.
    #[inline(never)]
    fn fill_gaps(
        &self,
        file: &File<'_>,
        whole: &Window,
        mut reservation: Option<Reservation>,
        started: &mut u64,
    ) -> Result {
        let bytes = &whole.bytes;
        let mut position = bytes.start;
        while position < bytes.end {
            let (start, mut folios) = (position, KVec::new());
            while position < bytes.end {
                let Some(folio) = file.mapping.try_claim(position, bytes.end - position) else {
                    break;
                };
                position = folio.range().end;
                folios.push(folio, GFP_KERNEL)?;
            }
            if folios.is_empty() {
                position += PAGE;
                continue;
            }
            let window = Window {
                bytes: start..position,
                ..*whole
            };
            // This is rare, and deeper in the stack than the other reads.
            let mut read = Read::boxed(&window, file.inode.attributes.size)?;
            if !self.admit(file, &window, &mut read.plan.cover, &mut reservation) {
                folios.into_iter().for_each(|it| file.mapping.remove(it));
                break;
            }
            *started += read.plan.cover.locked();
            let span = self.start(
                file,
                &window,
                &mut read,
                reservation.take(),
                folios.into_iter(),
            )?;
            self.execute(file, &window, &mut read, span)?;
        }
        Ok(())
    }

    fn map(&self, file: &File<'_>, window: &Window, cover: &mut Cover) {
        let source = self.image().content();
        cover.map(window, &mut |offset, sink| {
            file.volume.map(&source, file.inode, offset, sink)
        });
    }

    /// Starts the cover's I/O, and claims its folios while the device works.
    #[inline(never)]
    fn start(
        &self,
        file: &File<'_>,
        window: &Window,
        read: &mut Read,
        reservation: Option<Reservation>,
        folios: impl Iterator<Item = Unfilled>,
    ) -> Result<Span> {
        let (image, cover) = (self.image(), &read.plan.cover);
        (image.recorder).note(|recording| recording.read(file.inode.id, cover.kept.clone()));
        // A stream's windows are as wide already.
        let is_stream = window.bytes.end - window.bytes.start >= *AROUND_WIDTHS.end();
        let is_narrow = file.is_random || is_stream || window.kind == Kind::Retry;
        read.start(&Planned { image, is_narrow }, window.kind);
        if !read.plan.requests.is_empty() {
            task::unplug();
        }
        claim(file.mapping, &read.plan.cover, window, reservation, folios)
    }

    /// Fills `span`, or has it filled. It returns the first failure that this thread has seen.
    fn execute(&self, file: &File<'_>, window: &Window, read: &mut Read, span: Span) -> Result {
        memstall_if(span.is_refault(), || {
            let image = self.image();
            if window.kind != Kind::Retry && self.workers.count() > 1 {
                // It is only a guess, so a failure matters to nobody.
                let _ = self.decode_ahead(file, &read.plan);
            }
            match read.plan.dispatch(window) {
                Dispatch::Reader => self.run_batches(file, window, read, span, |steps, span| {
                    read.run(image, steps, span)
                }),
                dispatch => self.hand_out(file, window, read.share(window)?, span, dispatch),
            }
        })
    }

    /// Cuts `span` into the plan's batches. `run` gets those that any CPU could fill.
    fn run_batches(
        &self,
        file: &File<'_>,
        window: &Window,
        read: &Read,
        mut span: Span,
        mut run: impl FnMut(Range<usize>, Span) -> Result,
    ) -> Result {
        let (image, mut result) = (self.image(), Ok(()));
        for batch in read.plan.batches() {
            let mut span = span.take_until(batch.bytes.end);
            result = result.and(match batch.action {
                Action::Run(steps) => run(steps, span),
                Action::Direct(step) => read.direct(image, step, span, window.kind == Kind::Retry),
                Action::Nested(step) => read.nested(image, file.volume, step, span),
                Action::Zero => {
                    span.zero_from(batch.bytes.start);
                    span.finish();
                    Ok(())
                }
                Action::Skip => Ok(()),
            });
        }
        result
    }

    #[inline(never)]
    fn hand_out(
        &self,
        file: &File<'_>,
        window: &Window,
        read: Arc<Read>,
        span: Span,
        dispatch: Dispatch,
    ) -> Result {
        let (mut submitter, mut own) = (self.workers.submitter()?, None);
        let fault = window.fault.filter(|_| dispatch == Dispatch::Both);
        let result = self.run_batches(file, window, &read, span, |steps, span| {
            let is_own = fault.is_some_and(|fault| span.range().contains(&fault));
            let read = read.clone();
            let job = Job::Batch {
                file: file.mapping.id(),
                read,
                steps,
                span,
            };
            match is_own {
                true => own = Some(job),
                false => submitter.submit(job),
            }
            Ok(())
        });
        if dispatch == Dispatch::OtherCpus {
            submitter.spare_this_cpu();
        }
        if dispatch == Dispatch::Both {
            // The reader takes the place of one worker.
            submitter.wake(self.workers.count() - 1);
            match own {
                Some(job) => job.run(self.image()),
                None => submitter.help(&read),
            }
        }
        result
    }

    /// Has idle CPUs decode the shared units that are likely to be wanted next.
    #[inline(never)]
    fn decode_ahead(&self, file: &File<'_>, plan: &Plan) -> Result {
        let (image, mut submitter) = (self.image(), None);
        self.decode_ahead.observe(
            &plan.cover.steps,
            &Planned {
                image,
                is_narrow: true,
            },
            &mut |sink| (file.volume).following_units(&image.content(), file.inode, sink),
            |unit: &Unit| {
                let submitter = match &submitter {
                    Some(submitter) => submitter,
                    None => submitter.insert(self.workers.submitter()?),
                };
                submitter.submit(Job::SharedUnit(KBox::new(unit.clone(), GFP_KERNEL)?));
                Ok(())
            },
        )
    }
}

/// Lines up the window's folios with those that the cover wants around it.
fn claim(
    mapping: Mapping<'_>,
    cover: &Cover,
    window: &Window,
    reservation: Option<Reservation>,
    folios: impl Iterator<Item = Unfilled>,
) -> Result<Span> {
    let extend = |landing: &mut Landing, end: u64| -> Result {
        while landing.end() < end {
            let position = landing.end();
            let claim = || mapping.try_claim(position, end.min(cover.kept.end) - position);
            match cover.kept.contains(&position).then(claim).flatten() {
                Some(folio) => landing.push(folio)?,
                None => landing.push_spare()?,
            }
        }
        Ok(())
    };
    let mut landing = Landing::reserved(cover.written.start, reservation);
    extend(&mut landing, window.bytes.start)?;
    for folio in folios {
        landing.push(folio)?;
    }
    extend(&mut landing, cover.written.end)?;
    Ok(landing.into_span()?)
}
