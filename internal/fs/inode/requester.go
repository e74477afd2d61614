package inode

import (
	"context"
	"os"
)

// A Requester is whom a request to an agent is for. Agents take users in turn, and
// each user sees and cancels only their own requests.
type Requester struct {
	UID uint32
	// PID is the waiting thread, on the node's host; 0 if that is not known.
	PID uint32
}

type requesterKey struct{}

// WithRequester returns a context whose requests are r's.
func WithRequester(ctx context.Context, r Requester) context.Context {
	return context.WithValue(ctx, requesterKey{}, r)
}

// RequesterOf returns the requester of a context, which by default is the user of this process.
func RequesterOf(ctx context.Context) Requester {
	if r, ok := ctx.Value(requesterKey{}).(Requester); ok {
		return r
	}
	return Requester{UID: uint32(os.Geteuid())}
}
