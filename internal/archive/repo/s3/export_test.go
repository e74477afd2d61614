package s3

import "time"

// Hurry shortens the waits and the pages.
func (r *Repo) Hurry(stall time.Duration) {
	r.limits.read, r.limits.backoff, r.limits.page = stall, time.Millisecond, 3
}

// HurryWrites shortens the wait for a write that has stalled.
func (r *Repo) HurryWrites(stall time.Duration) { r.limits.write = stall }

// LongestStall is how long a write that makes no progress lasts, with its checks and its clean-up.
func (r *Repo) LongestStall() time.Duration {
	return maxStalls*(r.limits.write+r.limits.read) + r.limits.read
}
