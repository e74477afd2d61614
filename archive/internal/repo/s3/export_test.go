package s3

import (
	"time"

	"github.com/minio/minio-go/v7"
)

// The library pauses after a failure even when it will not try again.
func init() { minio.DefaultRetryUnit = time.Millisecond }

// Hurry shortens the waits and the pages.
func (r *Repo) Hurry(stall time.Duration) {
	r.limits.read, r.limits.page = stall, 3
	r.limits.backoff, r.limits.maxBackoff = time.Millisecond, 5*time.Millisecond
}

// HurryOutages shortens the time for which a failure is expected to pass.
func (r *Repo) HurryOutages(patience time.Duration) {
	r.limits.patience, r.limits.keys, r.limits.brief = patience, patience, 0
}

// HurryKeys shortens only the time for which refused keys are expected to be replaced.
func (r *Repo) HurryKeys(patience time.Duration) { r.limits.keys, r.limits.brief = patience, 0 }

// HurryCompletions shortens the wait for a completion that sends nothing.
func (r *Repo) HurryCompletions(stall time.Duration) { r.limits.complete = stall }

// HurryWrites shortens the wait for a write that has stalled.
func (r *Repo) HurryWrites(stall time.Duration) { r.limits.write = stall }

// LongestStall is how long a write that makes no progress lasts, with its checks and its clean-up.
func (r *Repo) LongestStall() time.Duration {
	return maxStalls*(r.limits.write+r.limits.read) + r.limits.read
}
