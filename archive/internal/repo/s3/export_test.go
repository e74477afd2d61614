package s3

import "time"

// Hurry shortens the waits and the pages.
func (r *Repo) Hurry(stall time.Duration) {
	r.limits.read, r.limits.backoff, r.limits.page = stall, time.Millisecond, 3
}
