// SPDX-License-Identifier: GPL-2.0
/*
 * Gives the stand-in the kernel's inline functions and macros. There is no logic
 * here: a function is named zrofs_standin_ plus the name of what it calls.
 */

#include <linux/err.h>
#include <linux/ioctl.h>
#include <linux/module.h>
#include <linux/mutex.h>
#include <linux/refcount.h>
#include <linux/slab.h>
#include <linux/spinlock.h>

#include "callbacks.h"

/* Constants that bindgen cannot work out. They lose their prefix in Rust. */

#ifdef __BINDGEN__
const size_t ZROFS_PAGE_SIZE = PAGE_SIZE;
const gfp_t ZROFS_GFP_KERNEL = GFP_KERNEL;
const gfp_t ZROFS_GFP_KERNEL_ACCOUNT = GFP_KERNEL_ACCOUNT;
const gfp_t ZROFS___GFP_NOWARN = __GFP_NOWARN;
#endif

/* The module */

static int __init zrofs_init(void)
{
	return zrofs_standin_load();
}
module_init(zrofs_init);

static void __exit zrofs_exit(void)
{
	zrofs_standin_unload();
}
module_exit(zrofs_exit);

/* Messages */

void zrofs_standin_pr_info(const char *text)
{
	pr_info("zrofs: %s", text);
}

void zrofs_standin_pr_emerg(const char *text)
{
	pr_emerg("zrofs: %s\n", text);
}

/* Memory */

void *zrofs_standin_kmalloc(size_t size, gfp_t gfp)
{
	return kmalloc(size, gfp);
}

void *zrofs_standin_kvmalloc(size_t size, gfp_t gfp)
{
	return kvmalloc(size, gfp);
}

void zrofs_standin_refcount_set(refcount_t *count, int value)
{
	refcount_set(count, value);
}

void zrofs_standin_refcount_inc(refcount_t *count)
{
	refcount_inc(count);
}

bool zrofs_standin_refcount_dec_and_test(refcount_t *count)
{
	return refcount_dec_and_test(count);
}

/* Locks */

void zrofs_standin_spin_lock_init(spinlock_t *lock, const char *name, struct lock_class_key *key)
{
	spin_lock_init(lock);
	lockdep_set_class_and_name(lock, key, name);
}

void zrofs_standin_spin_lock(spinlock_t *lock)
{
	spin_lock(lock);
}

void zrofs_standin_spin_unlock(spinlock_t *lock)
{
	spin_unlock(lock);
}

void zrofs_standin_mutex_init(struct mutex *lock, const char *name, struct lock_class_key *key)
{
	__mutex_init(lock, name, key);
}

void zrofs_standin_mutex_lock(struct mutex *lock)
{
	mutex_lock(lock);
}

void zrofs_standin_mutex_unlock(struct mutex *lock)
{
	mutex_unlock(lock);
}
