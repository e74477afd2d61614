// Package lsm stores sorted items in immutable segments on a shared device.
//
// A segment is a Pebble sstable laid over self-identifying blocks. A Version
// lists the segments that make up the data at one moment, in runs: segments of
// one run never overlap, and an item in a newer run hides the same key in all
// older ones. Each level from 1 down is one run. Level 0 has a run for each
// commit, or for each merge of neighbouring commits.
//
// The package keeps no list of segments and never flushes the device. One host
// owns the list, and calls Plan, which does no I/O. Any host may Write a segment,
// Compact a Job, and read any Version that it is given.
//
// A reader whose Version is so old that its blocks have been reused gets
// blockdev.ErrMismatch, never a wrong answer, and retries with a newer one. A
// block that is really damaged is rebuilt from parity as it is read. Two in one
// parity group give the same error as reuse, until a compaction meets them. It
// records the keys that they may have held as a damaged range, and goes on.
// Reads in that range then fail with ErrDamaged, except for keys that have been
// written since. Older items in the range are kept on the device, for salvage,
// but are never returned: they may be out of date.
package lsm
