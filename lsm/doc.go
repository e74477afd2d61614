// Package lsm is a log-structured merge tree on a device that several hosts share. It
// stores sorted items in immutable segments.
//
// A [Segment] is a Pebble sstable laid over self-identifying blocks, with parity. A
// [Version] lists the segments that make up the data at one moment, in runs: the
// segments of one run never overlap, and an item in a newer run hides the same key in
// all older ones. Each level from 1 down is one run. Level 0 has a run for each
// commit, or for each merge of neighbouring commits.
//
// # What the caller does
//
// The package keeps no list of segments, owns no space, starts no compaction by itself
// and never flushes the device. One host owns the list, called the manifest, and
// stores it with [Segment.Append]. Any host may read any Version that it is given.
// An owner whose manifest is large keeps the levels from 1 down in an [Index], and then no
// read and no plan costs more than a few look-ups in that.
//
// To commit items, a host calls [Store.Write] and flushes the device. The owner then
// gives the segment the next Order, and adds it to the manifest.
//
// To compact, the owner calls [Planner.Plan], which reads no segment. Any host runs the
// [Job] with [Store.Compact] and flushes the device. The owner then replaces the inputs that
// the job has not kept with its outputs, in one step. Once that is durable, it may reuse their blocks.
//
// # How reads fail
//
// A reader whose Version is so old that its blocks have been reused gets
// blockdev.ErrMismatch, never a wrong answer, and should retry with a newer one.
//
// A block that is really damaged is rebuilt from parity as it is read. Two in one
// parity group give the same error as reuse, until a compaction meets them. The
// compaction records the keys that they may have held as a damaged range, and goes on.
// Reads in that range then fail with [ErrDamaged], except for keys that have been
// written since. Older items in the range stay on the device for [Store.Salvage], but
// reads never return them, because a lost item may have replaced them.
package lsm
