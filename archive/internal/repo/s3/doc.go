// Package s3 stores objects in an S3 bucket. docs/format-objects.md gives the bytes.
//
// Each Put makes one S3 object under a key of its own: checksummed cells, then a
// trailer that describes them. Redundancy is the server's job, so damage is
// detected here but can be repaired only from a copy in another repo.
//
// The mark is an object too. It is read before every change, and again before
// Put returns. Two volumes cannot both replace it; takeover.go says how.
//
// A request that fails in a way that may pass is repeated with backoff, for
// minutes, and one that stops making progress is cut off. No such failure counts
// against an object: it is absent or damaged only if the server says so twice,
// and shows this archive's mark in between.
//
// A Put holds four parts of 8 MiB at most, and a Read holds one.
//
// # Parts
//
// A connector keeps a client with the newest keys. A retrier repeats requests and
// tracks outages. A bucket makes S3's requests for any key, and knows nothing of
// Scout's format. A naming maps objects to keys. A markStore reads and replaces
// the mark. [Repo] puts those together to read and write objects.
package s3
