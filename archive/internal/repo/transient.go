package repo

import (
	"context"
	"errors"
	"time"
)

// A TransientError is a failure that the store expects to pass within minutes
// and with nobody's help, as when a server is overloaded. It comes with an
// ErrUnavailable.
type TransientError struct {
	Err error
	// RetryAfter is how long the store was asked to stay away; 0 if it was not.
	RetryAfter time.Duration
}

func (e *TransientError) Error() string { return e.Err.Error() }

func (e *TransientError) Unwrap() error { return e.Err }

// AsTransient finds a TransientError in err, or in the faults of its LostError.
func AsTransient(err error) (*TransientError, bool) {
	if lost, ok := errors.AsType[*LostError](err); ok {
		for _, f := range lost.Faults {
			if transient, ok := errors.AsType[*TransientError](f.Err); ok {
				return transient, true
			}
		}
	}
	return errors.AsType[*TransientError](err)
}

type retryTimeoutKey struct{}

// WithRetryTimeout returns a context under which a store repeats a request that fails
// transiently for about d, in place of its own default. It is for callers that have
// another repo to try, or a person waiting.
func WithRetryTimeout(ctx context.Context, d time.Duration) context.Context {
	return context.WithValue(ctx, retryTimeoutKey{}, d)
}

// RetryTimeout returns what WithRetryTimeout set, or else the store's default.
func RetryTimeout(ctx context.Context, byDefault time.Duration) time.Duration {
	if d, ok := ctx.Value(retryTimeoutKey{}).(time.Duration); ok {
		return d
	}
	return byDefault
}
