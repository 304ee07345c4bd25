// SPDX-License-Identifier: GPL-2.0
/*
 * /dev/latency: a read-only copy of a file, in memory, that answers as late as a real disk would.
 * It is only ever loaded in the benchmark's User-Mode Linux.
 */

#include <linux/blk-mq.h>
#include <linux/hrtimer.h>
#include <linux/module.h>
#include <linux/vmalloc.h>

#define TAGS 64

static char *file;
module_param(file, charp, 0);
MODULE_PARM_DESC(file, "The file to copy");

static unsigned int latency_us;
module_param(latency_us, uint, 0644);
MODULE_PARM_DESC(latency_us, "The time before a request's first byte");

static unsigned int megabytes_per_second = 250;
module_param(megabytes_per_second, uint, 0444);
MODULE_PARM_DESC(megabytes_per_second, "The rate of all requests together");

static unsigned int waits;
module_param(waits, uint, 0644);
MODULE_PARM_DESC(waits, "The longest chain of requests, each made after the one before had ended");

struct command {
	struct hrtimer timer;
	unsigned int depth;
};

static DEFINE_SPINLOCK(lock);
/* When the last request will have been sent. */
static ktime_t busy_until;
static struct blk_mq_tag_set tags;
static struct gendisk *disk;
static char *bytes;

static enum hrtimer_restart end_request(struct hrtimer *timer)
{
	struct command *command = container_of(timer, struct command, timer);

	scoped_guard(spinlock_irqsave, &lock)
		waits = max(waits, command->depth);
	blk_mq_end_request(blk_mq_rq_from_pdu(command), BLK_STS_OK);
	return HRTIMER_NORESTART;
}

static blk_status_t queue_rq(struct blk_mq_hw_ctx *context, const struct blk_mq_queue_data *data)
{
	struct request *request = data->rq;
	struct command *command = blk_mq_rq_to_pdu(request);
	const char *from = bytes + (blk_rq_pos(request) << SECTOR_SHIFT);
	ktime_t end = ktime_add_us(ktime_get(), latency_us);
	struct req_iterator iterator;
	struct bio_vec piece;

	if (req_op(request) != REQ_OP_READ)
		return BLK_STS_NOTSUPP;
	blk_mq_start_request(request);
	rq_for_each_segment(piece, request, iterator) {
		memcpy_to_bvec(&piece, from);
		from += piece.bv_len;
	}
	scoped_guard(spinlock_irqsave, &lock) {
		command->depth = waits + 1;
		end = max(end, busy_until) + blk_rq_bytes(request) * 1000ULL / megabytes_per_second;
		busy_until = end;
	}
	hrtimer_start(&command->timer, end, HRTIMER_MODE_ABS);
	return BLK_STS_OK;
}

static int init_request(struct blk_mq_tag_set *set, struct request *request, unsigned int queue,
			int node)
{
	struct command *command = blk_mq_rq_to_pdu(request);

	hrtimer_setup(&command->timer, end_request, CLOCK_MONOTONIC, HRTIMER_MODE_ABS);
	return 0;
}

static const struct blk_mq_ops queue_operations = {
	.queue_rq = queue_rq,
	.init_request = init_request,
};

static const struct block_device_operations disk_operations = { .owner = THIS_MODULE };

/* Returns the size of the copy, which has whole pages. */
static ssize_t copy_file(void)
{
	struct file *source = filp_open(file ?: "", O_RDONLY | O_LARGEFILE, 0);
	loff_t size, position = 0;
	ssize_t got = -ENOMEM;

	if (IS_ERR(source))
		return PTR_ERR(source);
	size = i_size_read(file_inode(source));
	bytes = vzalloc(PAGE_ALIGN(size));
	if (bytes)
		got = kernel_read(source, bytes, size, &position);
	fput(source);
	return got == size ? PAGE_ALIGN(size) : got < 0 ? got : -EIO;
}

static int __init latency_disk_init(void)
{
	struct queue_limits limits = { .max_hw_sectors = SZ_256K >> SECTOR_SHIFT };
	ssize_t size = copy_file();
	int error = size;

	if (size < 0)
		goto free_bytes;
	tags.ops = &queue_operations;
	tags.nr_hw_queues = 1;
	tags.queue_depth = TAGS;
	tags.numa_node = NUMA_NO_NODE;
	tags.cmd_size = sizeof(struct command);
	tags.flags = BLK_MQ_F_NO_SCHED_BY_DEFAULT;
	error = blk_mq_alloc_tag_set(&tags);
	if (error)
		goto free_bytes;
	disk = blk_mq_alloc_disk(&tags, &limits, NULL);
	error = PTR_ERR_OR_ZERO(disk);
	if (error)
		goto free_tags;
	disk->fops = &disk_operations;
	disk->flags |= GENHD_FL_NO_PART;
	strscpy(disk->disk_name, "latency");
	set_capacity(disk, size >> SECTOR_SHIFT);
	set_disk_ro(disk, true);
	error = add_disk(disk);
	if (!error)
		return 0;
	put_disk(disk);
free_tags:
	blk_mq_free_tag_set(&tags);
free_bytes:
	vfree(bytes);
	return error;
}

static void __exit latency_disk_exit(void)
{
	del_gendisk(disk);
	put_disk(disk);
	blk_mq_free_tag_set(&tags);
	vfree(bytes);
}

module_init(latency_disk_init);
module_exit(latency_disk_exit);
MODULE_DESCRIPTION("A disk with latency, for the zrofs benchmark");
MODULE_LICENSE("GPL");
