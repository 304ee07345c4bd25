// SPDX-License-Identifier: GPL-2.0
/*
 * Gives Rust the kernel's inline functions and macros. There is no logic here:
 * a function is named zrofs_ plus the name of what it calls.
 */

#include <linux/backing-dev.h>
#include <linux/bio.h>
#include <linux/blkdev.h>
#include <linux/cgroup.h>
#include <linux/completion.h>
#include <linux/crc32.h>
#include <linux/cred.h>
#include <linux/dax.h>
#include <linux/delay.h>
#include <linux/exportfs.h>
#include <linux/fadvise.h>
#include <linux/fiemap.h>
#include <linux/file.h>
#include <linux/fs.h>
#include <linux/fs_context.h>
#include <linux/highmem.h>
#include <linux/kobject.h>
#include <linux/kthread.h>
#include <linux/lz4.h>
#include <linux/lzo.h>
#include <linux/major.h>
#include <linux/memcontrol.h>
#include <linux/mman.h>
#include <linux/module.h>
#include <linux/mount.h>
#include <linux/mtd/mtd.h>
#include <linux/namei.h>
#include <linux/pagemap.h>
#include <linux/posix_acl_xattr.h>
#include <linux/pseudo_fs.h>
#include <linux/psi.h>
#include <linux/ratelimit.h>
#include <linux/sched/mm.h>
#include <linux/sched/signal.h>
#include <linux/sched/stat.h>
#include <linux/sched/task_stack.h>
#include <linux/semaphore.h>
#include <linux/seq_file.h>
#include <linux/shrinker.h>
#include <linux/slab.h>
#include <linux/statfs.h>
#include <linux/swap.h>
#include <linux/topology.h>
#include <linux/uaccess.h>
#include <linux/uio.h>
#include <linux/userfaultfd_k.h>
#include <linux/vmalloc.h>
#include <linux/workqueue.h>
#include <linux/xattr.h>
#include <linux/xz.h>
#include <linux/zlib.h>
#include <linux/zstd.h>

#include "callbacks.h"
#include "compat.h"
#include "trace.h"

/* Constants that bindgen cannot work out. They lose their prefix in Rust. */

#ifdef __BINDGEN__
const gfp_t ZROFS_GFP_KERNEL = GFP_KERNEL;
const gfp_t ZROFS_GFP_NOFS = GFP_NOFS;
const gfp_t ZROFS_GFP_ACCOUNT = __GFP_ACCOUNT;
const gfp_t ZROFS_GFP_NOWARN = __GFP_NOWARN;
const gfp_t ZROFS_GFP_NORETRY = __GFP_NORETRY;
const gfp_t ZROFS_GFP_RETRY_MAYFAIL = __GFP_RETRY_MAYFAIL;
const unsigned int ZROFS_FGP_ACCESSED = FGP_ACCESSED;
const unsigned int ZROFS_FGP_CREAT = FGP_CREAT;
const unsigned int ZROFS_FGP_LOCK = FGP_LOCK;
const unsigned int ZROFS_FGP_NOWAIT = FGP_NOWAIT;
const fmode_t ZROFS_FMODE_CAN_ODIRECT = FMODE_CAN_ODIRECT;
const fmode_t ZROFS_FMODE_RANDOM = FMODE_RANDOM;
const fmode_t ZROFS_FMODE_READ = FMODE_READ;
const unsigned int ZROFS_FMODE_EXEC_FLAG = __FMODE_EXEC;
const int ZROFS_IOCB_NOWAIT = IOCB_NOWAIT;
const int ZROFS_IOCB_WAITQ = IOCB_WAITQ;
const loff_t ZROFS_MAX_LFS_FILESIZE = MAX_LFS_FILESIZE;
const u32 ZROFS_STATX_IDENTITY = STATX_BASIC_STATS | STATX_CHANGE_COOKIE;
const unsigned int ZROFS_LOOKUP_FOLLOW = LOOKUP_FOLLOW;
const unsigned int ZROFS_LOOKUP_REVAL = LOOKUP_REVAL;
const unsigned int ZROFS_S_DAX = S_DAX;
const unsigned int ZROFS_SB_RDONLY = SB_RDONLY;
const unsigned int ZROFS_SB_NOATIME = SB_NOATIME;
const unsigned int ZROFS_SB_POSIXACL = SB_POSIXACL;
const unsigned int ZROFS_SB_SILENT = SB_SILENT;
const unsigned int ZROFS_FS_IOC_GETFLAGS = FS_IOC_GETFLAGS;
const unsigned int ZROFS_FS_IOC32_GETFLAGS = FS_IOC32_GETFLAGS;
const unsigned int ZROFS_FS_IOC_GETFSLABEL = FS_IOC_GETFSLABEL;
const unsigned int ZROFS_FS_IOC_SETFSLABEL = FS_IOC_SETFSLABEL;
#endif

/* Parameters. params.rs has the callbacks. */

module_param_cb(inflate, &zrofs_inflate_ops, NULL, 0644);
MODULE_PARM_DESC(inflate, "DEFLATE decoder: fast (the default) or kernel");

bool zrofs_aliases;
module_param_named(aliases, zrofs_aliases, bool, 0444);
MODULE_PARM_DESC(aliases, "Also register squashfs, squashfs3, erofs and cramfs, where free");

/* Filesystem types hold lockdep keys, which must be static. */

struct file_system_type zrofs_types[5];

#define CACHE_MAGIC 0x7a726673	/* "zrfs" */

static int init_cache_context(struct fs_context *fc)
{
	struct pseudo_fs_context *context = init_pseudo(fc, CACHE_MAGIC);

	if (!context)
		return -ENOMEM;
	context->ops = &zrofs_cache_operations;
	return 0;
}

struct file_system_type zrofs_cache_type = {
	.owner = THIS_MODULE,
	.name = "zrofs_cache",
	.init_fs_context = init_cache_context,
	.kill_sb = kill_anon_super,
};

struct vfsmount *zrofs_mount_cache(void)
{
	return vfs_kern_mount(&zrofs_cache_type, SB_KERNMOUNT, zrofs_cache_type.name, NULL);
}

struct module *zrofs_this_module(void)
{
	return THIS_MODULE;
}

bool zrofs_try_module_get(void)
{
	return try_module_get(THIS_MODULE);
}

void zrofs_module_put(void)
{
	module_put(THIS_MODULE);
}

void zrofs_synchronize_rcu_tasks(void)
{
	synchronize_rcu_tasks();
}

/*
 * A mount holds its locks while it reads the mount below it, so each level of
 * a stack has lock classes of its own.
 */

#define LEVELS 8

static struct lock_class_key work_keys[LEVELS];
static struct lock_class_key invalidate_lock_keys[LEVELS];

void zrofs_init_work(struct work_struct *work, work_func_t func, size_t level)
{
	struct lock_class_key *key __maybe_unused = &work_keys[level % LEVELS];

	__INIT_WORK_KEY(work, func, 0, key);
}

void zrofs_set_invalidate_lock_class(struct inode *inode, size_t level)
{
	lockdep_set_class_and_name(&inode->i_data.invalidate_lock,
				   &invalidate_lock_keys[level % LEVELS], "zrofs.invalidate_lock");
}

/* Tasks */

void zrofs_cond_resched(void)
{
	cond_resched();
}

void zrofs_usleep_idle_range(unsigned long min, unsigned long max)
{
	usleep_range_state(min, max, TASK_IDLE);
}

#ifndef CONFIG_64BIT
unsigned long zrofs_stack_left(void)
{
	return current_stack_pointer - (unsigned long)end_of_stack(current);
}
#endif

bool zrofs_single_task_running(void)
{
	return single_task_running();
}

bool zrofs_fatal_signal_pending(void)
{
	return fatal_signal_pending(current);
}

bool zrofs_capable_admin_noaudit(void)
{
	return ns_capable_noaudit(&init_user_ns, CAP_SYS_ADMIN);
}

unsigned int zrofs_num_online_cpus(void)
{
	return num_online_cpus();
}

unsigned int zrofs_nr_cpu_ids(void)
{
	return nr_cpu_ids;
}

unsigned int zrofs_raw_smp_processor_id(void)
{
	return raw_smp_processor_id();
}

unsigned int zrofs_cpumask_next_and_local_online(int cpu)
{
	return cpumask_next_and(cpu, cpumask_of_node(numa_node_id()), cpu_online_mask);
}

const struct cred *zrofs_get_cred(const struct cred *cred)
{
	return get_cred(cred);
}

void zrofs_put_cred(const struct cred *cred)
{
	put_cred(cred);
}

const struct cred *zrofs_override_creds(const struct cred *cred)
{
	return override_creds(cred);
}

void zrofs_revert_creds(const struct cred *cred)
{
	revert_creds(cred);
}

struct mm_struct *zrofs_current_mm(void)
{
	return current->mm;
}

void zrofs_mmap_read_lock(struct mm_struct *mm)
{
	mmap_read_lock(mm);
}

void zrofs_mmap_read_unlock(struct mm_struct *mm)
{
	mmap_read_unlock(mm);
}

struct vm_area_struct *zrofs_vma_lookup(struct mm_struct *mm, unsigned long address)
{
	return vma_lookup(mm, address);
}

struct file *zrofs_vma_file(struct vm_area_struct *vma)
{
	return vma->vm_file;
}

void zrofs_init_completion(struct completion *completion)
{
	init_completion(completion);
}

struct workqueue_struct *zrofs_alloc_workqueue(unsigned int major, unsigned int minor)
{
	return alloc_workqueue("zrofs-%u:%u", WQ_UNBOUND, WQ_MAX_ACTIVE, major, minor);
}

struct task_struct *zrofs_kthread_run_worker(struct kthread_worker *worker, size_t number)
{
	kthread_init_worker(worker);
	return kthread_run(kthread_worker_fn, worker, "zrofs/%zu", number);
}

void zrofs_kthread_init_work(struct kthread_work *work, kthread_work_func_t func)
{
	kthread_init_work(work, func);
}

void zrofs_kthread_init_delayed_work(struct kthread_delayed_work *work, kthread_work_func_t func)
{
	kthread_init_delayed_work(work, func);
}

void zrofs_kthread_queue_delayed_work(struct kthread_worker *worker,
				      struct kthread_delayed_work *work, unsigned int milliseconds)
{
	kthread_queue_delayed_work(worker, work, msecs_to_jiffies(milliseconds));
}

void zrofs_sema_init(struct semaphore *semaphore, int count)
{
	sema_init(semaphore, count);
}

bool zrofs_is_kthread(void)
{
	return current->flags & PF_KTHREAD;
}

/* Control groups. Without a controller, its cgroups are all NULL. */

void zrofs_css_get(struct cgroup_subsys_state *css)
{
	css_get(css);
}

void zrofs_css_put(struct cgroup_subsys_state *css)
{
	css_put(css);
}

/* With no mm given, a worker's active cgroup comes before the task's own. */
struct cgroup_subsys_state *zrofs_get_memcg_css(void)
{
#ifdef CONFIG_MEMCG
	struct mem_cgroup *memcg = get_mem_cgroup_from_mm(NULL);

	return memcg ? &memcg->css : NULL;
#else
	return NULL;
#endif
}

struct mem_cgroup *zrofs_mem_cgroup_from_css(struct cgroup_subsys_state *css)
{
	return mem_cgroup_from_css(css);
}

struct mem_cgroup *zrofs_set_active_memcg(struct mem_cgroup *memcg)
{
	return set_active_memcg(memcg);
}

struct mem_cgroup *zrofs_parent_mem_cgroup(struct mem_cgroup *memcg)
{
	return parent_mem_cgroup(memcg);
}

unsigned long zrofs_mem_cgroup_limit(struct mem_cgroup *memcg)
{
#ifdef CONFIG_MEMCG
	return min(READ_ONCE(memcg->memory.max), READ_ONCE(memcg->memory.high));
#else
	return ULONG_MAX;
#endif
}

struct cgroup_subsys_state *zrofs_get_task_io_css(void)
{
#ifdef CONFIG_BLK_CGROUP
	return task_get_css(current, io_cgrp_id);
#else
	return NULL;
#endif
}

struct cgroup_subsys_state *zrofs_get_effective_io_css(struct cgroup_subsys_state *css)
{
#ifdef CONFIG_BLK_CGROUP
	return cgroup_get_e_css(css->cgroup, &io_cgrp_subsys);
#else
	return NULL;
#endif
}

void zrofs_kthread_associate_blkcg(struct cgroup_subsys_state *css)
{
	kthread_associate_blkcg(css);
}

/* Memory */

void *zrofs_kvmalloc(size_t size, gfp_t gfp)
{
	return kvmalloc(size, gfp);
}

void *zrofs_kmemdup(const void *bytes, size_t size)
{
	return kmemdup(bytes, size, GFP_KERNEL_ACCOUNT);
}

char *zrofs_kstrdup(const char *text)
{
	return kstrdup(text, GFP_KERNEL_ACCOUNT);
}

unsigned long zrofs_lowmem_pages(void)
{
	return IS_ENABLED(CONFIG_HIGHMEM) ? nr_free_buffer_pages() : ULONG_MAX;
}

struct shrinker *zrofs_shrinker_alloc(void)
{
	return shrinker_alloc(0, KBUILD_MODNAME);
}

void **zrofs_shrinker_private(struct shrinker *shrinker)
{
	return &compat_shrinker_private(shrinker);
}

int zrofs_shrinker_register(struct shrinker *shrinker)
{
	return compat_shrinker_register(shrinker);
}

void zrofs_shrinker_free(struct shrinker *shrinker)
{
	shrinker_free(shrinker);
}

unsigned int zrofs_memalloc_nofs_save(void)
{
	return memalloc_nofs_save();
}

void zrofs_memalloc_nofs_restore(unsigned int flags)
{
	memalloc_nofs_restore(flags);
}

void zrofs_psi_memstall_enter(unsigned long *flags)
{
	psi_memstall_enter(flags);
}

void zrofs_psi_memstall_leave(unsigned long *flags)
{
	psi_memstall_leave(flags);
}

unsigned long zrofs_copy_to_user(unsigned long to, const void *from, size_t n)
{
	return copy_to_user((void __user *)to, from, n);
}

unsigned long zrofs_copy_from_user(void *to, unsigned long from, size_t n)
{
	return copy_from_user(to, (const void __user *)from, n);
}

struct file_ra_state *zrofs_file_ra(struct file *file)
{
	return &file->f_ra;
}

size_t zrofs_iov_iter_count(const struct iov_iter *iter)
{
	return iov_iter_count(iter);
}

/* Folios */

struct zrofs_folio_view {
	unsigned char *address;
	size_t size;
	u64 pos;
	unsigned long private;
	bool uptodate;
	bool workingset;
};

/* One call for what is always wanted together. The flag is read first. */
void zrofs_folio_view(struct folio *folio, struct zrofs_folio_view *view)
{
	view->uptodate = folio_test_uptodate(folio);
	view->workingset = folio_test_workingset(folio);
	view->address = folio_address(folio);
	view->size = folio_size(folio);
	view->pos = folio_pos(folio);
	view->private = (unsigned long)READ_ONCE(folio->private);
}

bool zrofs_folio_test_uptodate(struct folio *folio)
{
	return folio_test_uptodate(folio);
}

struct folio *zrofs_folio_alloc(gfp_t gfp)
{
	return folio_alloc(gfp, 0);
}

struct address_space *zrofs_folio_mapping(struct folio *folio)
{
	return folio->mapping;
}

void zrofs_folio_get(struct folio *folio)
{
	folio_get(folio);
}

void zrofs_folio_put(struct folio *folio)
{
	folio_put(folio);
}

struct page *zrofs_folio_page(struct folio *folio, size_t n)
{
	return folio_page(folio, n);
}

void zrofs_folio_attach_private(struct folio *folio, unsigned long value)
{
	folio_attach_private(folio, (void *)value);
}

unsigned long zrofs_folio_detach_private(struct folio *folio)
{
	return (unsigned long)folio_detach_private(folio);
}

#ifndef CONFIG_64BIT
/* A folio's tag, where it does not fit in the folio. */
struct zrofs_tag {
	u64 value;
	struct rcu_head rcu;
};

struct zrofs_tag *zrofs_tag_alloc(void)
{
	return kmalloc(sizeof(struct zrofs_tag), GFP_NOFS | __GFP_NORETRY | __GFP_NOWARN);
}

void zrofs_tag_free_rcu(struct zrofs_tag *tag)
{
	kfree_rcu(tag, rcu);
}

void zrofs_rcu_read_lock(void)
{
	rcu_read_lock();
}

void zrofs_rcu_read_unlock(void)
{
	rcu_read_unlock();
}
#endif

void zrofs_folio_end_read(struct folio *folio, bool success)
{
	folio_end_read(folio, success);
}

void zrofs_generic_error_remove_folio(struct address_space *mapping, struct folio *folio)
{
	generic_error_remove_folio(mapping, folio);
}

void zrofs_flush_dcache_folio(struct folio *folio)
{
	flush_dcache_folio(folio);
}

void zrofs_flush_kernel_vmap_range(void *address, size_t size)
{
	flush_kernel_vmap_range(address, size);
}

void zrofs_invalidate_kernel_vmap_range(const void *address, size_t size)
{
	invalidate_kernel_vmap_range((void *)address, size);
}

struct folio *zrofs_filemap_get_folio(struct address_space *mapping, pgoff_t index,
				      unsigned int flags, size_t size, gfp_t gfp)
{
	return compat_filemap_get_folio(mapping, index, flags | compat_fgf_set_order(size),
					mapping_gfp_constraint(mapping, ~__GFP_FS) | gfp);
}

struct folio *zrofs_filemap_alloc_folio(gfp_t gfp, unsigned int order)
{
	return compat_filemap_alloc_folio(gfp, order);
}

gfp_t zrofs_readahead_gfp_mask(struct address_space *mapping)
{
	return readahead_gfp_mask(mapping) & ~__GFP_FS;
}

unsigned int zrofs_mapping_max_folio_order(const struct address_space *mapping)
{
	return compat_mapping_max_folio_order(mapping);
}

void zrofs_mapping_set_max_folio(struct address_space *mapping, size_t size)
{
	compat_mapping_set_max_order(mapping, get_order(size));
}

struct folio *zrofs_readahead_folio(struct readahead_control *control)
{
	return readahead_folio(control);
}

unsigned long zrofs_inode_ra_pages(struct inode *inode)
{
	return inode_to_bdi(inode)->ra_pages;
}

ssize_t zrofs_splice_read(struct file *file, loff_t *pos, struct pipe_inode_info *pipe, size_t len,
			  unsigned int flags)
{
	return compat_splice_read(file, pos, pipe, len, flags);
}

/* After the function to call, it has the arguments of kernel_read(). */
ssize_t zrofs_read_iter(ssize_t (*read_iter)(struct kiocb *, struct iov_iter *),
			struct file *file, void *buffer, size_t count, loff_t *pos)
{
	struct kvec vector = { .iov_base = buffer, .iov_len = count };
	struct iov_iter iter;
	struct kiocb kiocb;
	ssize_t ret;

	init_sync_kiocb(&kiocb, file);
	kiocb.ki_pos = *pos;
	iov_iter_kvec(&iter, ITER_DEST, &vector, 1, count);
	ret = read_iter(&kiocb, &iter);
	*pos = kiocb.ki_pos;
	return ret;
}

/* Block I/O */

void *zrofs_bdev_open_by_dev(dev_t dev)
{
	return compat_bdev_open_by_dev(dev);
}

void *zrofs_bdev_open_by_path(const char *path)
{
	return compat_bdev_open_by_path(path);
}

struct block_device *zrofs_handle_bdev(void *handle)
{
	return compat_handle_bdev(handle);
}

void zrofs_bdev_release(void *handle)
{
	compat_bdev_release(handle);
}

void *zrofs_sb_bdev_get(struct super_block *sb)
{
	return compat_sb_bdev_get(sb);
}

void zrofs_sb_bdev_put(void *handle)
{
	compat_sb_bdev_put(handle);
}

struct bio *zrofs_bio_alloc_read(struct block_device *bdev, unsigned short vecs, sector_t sector)
{
	struct bio *bio = bio_alloc(bdev, vecs, REQ_OP_READ, GFP_NOFS);

	bio->bi_iter.bi_sector = sector;
	return bio;
}

struct folio *zrofs_bio_first_folio_all(struct bio *bio)
{
	return page_folio(bio_first_page_all(bio));
}

void zrofs_bio_add_folio(struct bio *bio, struct folio *folio)
{
	__bio_add_page(bio, folio_page(folio, 0), folio_size(folio), 0);
}

struct blk_plug *zrofs_current_plug(void)
{
	return current->plug;
}

struct page *zrofs_virt_to_page(const void *address)
{
	return virt_to_page(address);
}

unsigned int zrofs_bdev_logical_block_size(struct block_device *bdev)
{
	return bdev_logical_block_size(bdev);
}

unsigned int zrofs_bdev_dma_alignment(struct block_device *bdev)
{
	return bdev_dma_alignment(bdev);
}

loff_t zrofs_bdev_nr_bytes(struct block_device *bdev)
{
	return bdev_nr_bytes(bdev);
}

/* Flash. Its functions are looked up, so that zrofs loads without their module. */

struct zrofs_mtd_calls {
	struct mtd_info *(*get)(struct mtd_info *mtd, int number);
	struct mtd_info *(*get_by_name)(const char *name);
	void (*put)(struct mtd_info *mtd);
	int (*read)(struct mtd_info *mtd, loff_t from, size_t len, size_t *done, u_char *to);
	int (*is_bad)(struct mtd_info *mtd, loff_t at);
};

void zrofs_symbol_get_mtd(struct zrofs_mtd_calls *calls)
{
	calls->get = symbol_get(get_mtd_device);
	calls->get_by_name = symbol_get(get_mtd_device_nm);
	calls->put = symbol_get(put_mtd_device);
	calls->read = symbol_get(mtd_read);
	calls->is_bad = symbol_get(mtd_block_isbad);
}

void zrofs_symbol_put_addr(unsigned long address)
{
	symbol_put_addr((void *)address);
}

u64 zrofs_mtd_size(const struct mtd_info *mtd)
{
	return mtd->size;
}

u32 zrofs_mtd_erasesize(const struct mtd_info *mtd)
{
	return mtd->erasesize;
}

/* DAX */

#ifdef HAVE_DAX
long zrofs_dax_direct_access(struct dax_device *device, pgoff_t index, size_t pages,
			     void **address, unsigned long *pfn)
{
	compat_pfn_t first = {};
	long found = dax_direct_access(device, index, pages, DAX_ACCESS, address, &first);

	*pfn = compat_pfn(first);
	return found;
}

size_t zrofs_copy_mc_to_iter(const void *from, size_t n, struct iov_iter *iter)
{
	return _copy_mc_to_iter(from, n, iter);
}

void zrofs_iov_iter_reexpand(struct iov_iter *iter, size_t count)
{
	iov_iter_reexpand(iter, count);
}

struct dev_pagemap *zrofs_get_dev_pagemap(unsigned long pfn)
{
	return compat_get_dev_pagemap(pfn);
}

void zrofs_put_dev_pagemap(struct dev_pagemap *pagemap)
{
	put_dev_pagemap(pagemap);
}

struct address_space *zrofs_pfn_mapping(unsigned long pfn)
{
	/* Whoever sees the mapping sees the index. */
	return smp_load_acquire(&pfn_folio(pfn)->mapping);
}

void zrofs_pfn_set_mapping(unsigned long pfn, struct address_space *mapping, pgoff_t index)
{
	pfn_folio(pfn)->index = index;
	/* Pairs with zrofs_pfn_mapping(). */
	smp_store_release(&pfn_folio(pfn)->mapping, mapping);
}

bool zrofs_pfn_is_unused(unsigned long pfn)
{
	struct folio *folio = pfn_folio(pfn);

	return !folio_test_large(folio) && !folio->mapping && !folio->index;
}

bool zrofs_pfn_hwpoison(unsigned long pfn)
{
	return PageHWPoison(pfn_to_page(pfn));
}

void zrofs_pfn_set_hwpoison(unsigned long pfn)
{
#ifdef CONFIG_MEMORY_FAILURE
	SetPageHWPoison(pfn_to_page(pfn));
#endif
}

void zrofs_vma_set_mixed_operations(struct vm_area_struct *vma,
				    const struct vm_operations_struct *operations)
{
	vm_flags_set(vma, VM_MIXEDMAP);
	vma->vm_ops = operations;
}

struct zrofs_fault_view {
	struct vm_area_struct *area;
	unsigned long address;
	/* The bytes from there to the end of the area. */
	unsigned long left;
	pgoff_t index;
	bool is_shared;
	bool has_userfaultfd;
};

void zrofs_fault_view(struct vm_fault *fault, struct zrofs_fault_view *view)
{
	view->area = fault->vma;
	view->address = fault->address;
	view->left = fault->vma->vm_end - fault->address;
	view->index = fault->pgoff;
	view->is_shared = fault->vma->vm_flags & VM_MAYSHARE;
	view->has_userfaultfd = userfaultfd_armed(fault->vma);
}

int zrofs_vm_insert_dax_page(struct vm_area_struct *vma, unsigned long address, unsigned long pfn)
{
	return compat_vm_insert_dax_page(vma, address, pfn);
}

int zrofs_vm_insert_counted_dax_page(struct vm_area_struct *vma, unsigned long address,
				     unsigned long pfn)
{
	return compat_vm_insert_counted_dax_page(vma, address, pfn);
}

int zrofs_vm_insert_zero_page(struct vm_area_struct *vma, unsigned long address)
{
	return vm_insert_page(vma, address, ZERO_PAGE(address));
}

vm_fault_t zrofs_vmf_error(int error)
{
	return vmf_error(error);
}
#endif

/* Superblocks and inodes */

struct kmem_cache *zrofs_inode_cache_create(size_t size, size_t align, void (*ctor)(void *))
{
	return kmem_cache_create("zrofs_inode", size, align,
				 SLAB_RECLAIM_ACCOUNT | SLAB_ACCOUNT, ctor);
}

void *zrofs_alloc_inode_sb(struct super_block *sb, struct kmem_cache *cache)
{
	return alloc_inode_sb(sb, cache, GFP_KERNEL);
}

struct inode *zrofs_iget5_locked(struct super_block *sb, u64 hash,
				 int (*test)(struct inode *, void *),
				 int (*set)(struct inode *, void *), void *data)
{
	return iget5_locked_rcu(sb, hash, test, set, data);
}

bool zrofs_is_dax(const struct inode *inode)
{
	return IS_DAX(inode);
}

bool zrofs_inode_is_new(struct inode *inode)
{
	return compat_inode_state(inode) & I_NEW;
}

void zrofs_inode_set_identity(struct inode *inode, u64 number, uid_t uid, gid_t gid)
{
	inode->i_ino = number;
	i_uid_write(inode, uid);
	i_gid_write(inode, gid);
}

void zrofs_inode_set_times(struct inode *inode, const struct timespec64 times[3])
{
	inode_set_atime_to_ts(inode, times[0]);
	inode_set_mtime_to_ts(inode, times[1]);
	inode_set_ctime_to_ts(inode, times[2]);
}

void zrofs_generic_fillattr(void *idmap, u32 mask, struct inode *inode, struct kstat *stat)
{
	compat_generic_fillattr(idmap, mask, inode, stat);
}

u64 zrofs_change_cookie(const struct kstat *stat)
{
	return compat_change_cookie(stat);
}

bool zrofs_inode_owner_or_capable(const struct inode *inode)
{
	return inode_owner_or_capable(&compat_nop_idmap, inode);
}

void zrofs_inode_set_fop(struct inode *inode, const struct file_operations *operations)
{
	inode->i_fop = operations;
}

void zrofs_init_special_inode(struct inode *inode, u32 device)
{
	init_special_inode(inode, inode->i_mode, new_decode_dev(device));
}

void zrofs_cache_no_acl(struct inode *inode)
{
	cache_no_acl(inode);
}

struct posix_acl *zrofs_posix_acl_from_xattr(const void *value, size_t size)
{
	return posix_acl_from_xattr(&init_user_ns, value, size);
}

struct file *zrofs_get_file(struct file *file)
{
	return get_file(file);
}

void zrofs_super_set_uuid(struct super_block *sb, const u8 *uuid)
{
	super_set_uuid(sb, uuid, UUID_SIZE);
}

u64 zrofs_huge_encode_dev(dev_t device)
{
	return huge_encode_dev(device);
}

struct inode *zrofs_d_inode(const struct dentry *dentry)
{
	return d_inode(dentry);
}

struct inode *zrofs_path_inode(const struct path *path)
{
	return d_inode(path->dentry);
}

const unsigned char *zrofs_d_name(const struct dentry *dentry, size_t *len)
{
	*len = dentry->d_name.len;
	return dentry->d_name.name;
}

bool zrofs_dir_emit_dots(struct file *file, struct dir_context *context)
{
	return dir_emit_dots(file, context);
}

const char *zrofs_parameter_string(const struct fs_parameter *parameter)
{
	return parameter->string;
}

struct file *zrofs_parameter_file(const struct fs_parameter *parameter)
{
	return parameter->file;
}

const struct path *zrofs_file_path(const struct file *file)
{
	return &file->f_path;
}

struct dentry *zrofs_file_dentry(const struct file *file)
{
	return file_dentry(file);
}

/* Messages and sysfs */

void zrofs_ratelimit_state_init(struct ratelimit_state *state, int burst)
{
	ratelimit_state_init(state, DEFAULT_RATELIMIT_INTERVAL, burst);
}

bool zrofs_ratelimit(struct ratelimit_state *state)
{
	return ___ratelimit(state, "zrofs");
}

void zrofs_pr_err(const char *device, const char *text)
{
	pr_err("zrofs (%s): %s\n", device, text);
}

void zrofs_pr_warn(const char *device, const char *text)
{
	pr_warn("zrofs (%s): %s\n", device, text);
}

void zrofs_warnfc(struct fs_context *fc, const char *text)
{
	warnfc(fc, "%s", text);
}

void zrofs_errorfc(struct fs_context *fc, const char *text)
{
	errorfc(fc, "%s", text);
}

void zrofs_attribute_init(struct attribute *attribute, const char *name, umode_t mode)
{
	sysfs_attr_init(attribute);
	attribute->name = name;
	attribute->mode = mode;
}

void zrofs_kobj_attr_set_show(struct kobj_attribute *attribute,
			      ssize_t (*show)(struct kobject *, struct kobj_attribute *, char *))
{
	attribute->show = show;
}

int zrofs_kobject_init_and_add(struct kobject *kobj, const struct kobj_type *type,
			       struct kset *kset, dev_t name)
{
	kobj->kset = kset;
	return kobject_init_and_add(kobj, type, NULL, "%u:%u", MAJOR(name), MINOR(name));
}

int zrofs_sysfs_create_bin_file(struct kobject *kobj, const struct bin_attribute *attribute)
{
	return sysfs_create_bin_file(kobj, attribute);
}

int zrofs_sysfs_create_file(struct kobject *kobj, const struct attribute *attribute)
{
	return sysfs_create_file(kobj, attribute);
}

/* Tracepoints */

void zrofs_trace_window(dev_t dev, u64 ino, u64 offset, u64 len, const char *access)
{
	trace_zrofs_window(dev, ino, offset, len, access);
}

void zrofs_trace_request(dev_t dev, u16 device, u64 offset, u64 len, const char *purpose)
{
	trace_zrofs_request(dev, device, offset, len, purpose);
}

void zrofs_trace_decode(dev_t dev, u64 offset, u32 stored, u32 decoded, u64 nanoseconds)
{
	trace_zrofs_decode(dev, offset, stored, decoded, nanoseconds);
}

/* Checksums */

#if IS_ENABLED(CONFIG_CRC32)
u32 zrofs_crc32_le(u32 crc, const void *bytes, size_t len)
{
	return crc32_le(crc, bytes, len);
}

u32 zrofs_crc32c(u32 crc, const void *bytes, size_t len)
{
	return compat_crc32c(crc, bytes, len);
}
#endif
