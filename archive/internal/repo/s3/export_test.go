package s3

import (
	"time"

	"github.com/minio/minio-go/v7"
)

// The library pauses after a failure even when it will not try again.
func init() { minio.DefaultRetryUnit = time.Millisecond }

// Open returns the Repo itself, so that a test can shorten its limits.
var Open = open

// ShortenLimits shortens the waits and the pages.
func (r *Repo) ShortenLimits(stall time.Duration) {
	r.bucket.requests.limits.read, r.bucket.requests.limits.page = stall, 3
	r.bucket.requests.limits.backoff, r.bucket.requests.limits.maxBackoff = time.Millisecond, 5*time.Millisecond
}

// ShortenOutages shortens the time for which a failure is expected to pass.
func (r *Repo) ShortenOutages(timeout time.Duration) {
	r.bucket.requests.limits.outage, r.bucket.requests.limits.keys, r.bucket.requests.limits.brief = timeout, timeout, 0
}

// ShortenKeyWait shortens only the time for which refused keys are expected to be replaced.
func (r *Repo) ShortenKeyWait(timeout time.Duration) {
	r.bucket.requests.limits.keys, r.bucket.requests.limits.brief = timeout, 0
}

// ShortenCompletions shortens the wait for a completion that sends nothing.
func (r *Repo) ShortenCompletions(stall time.Duration) { r.bucket.requests.limits.complete = stall }

// ShortenWrites shortens the wait for a write that has stalled.
func (r *Repo) ShortenWrites(stall time.Duration) { r.bucket.requests.limits.write = stall }

// LongestStall is how long a write that makes no progress lasts, with its checks and its clean-up.
func (r *Repo) LongestStall() time.Duration {
	return maxStalls*(r.bucket.requests.limits.write+r.bucket.requests.limits.read) + r.bucket.requests.limits.read
}
