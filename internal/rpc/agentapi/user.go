package agentapi

import (
	"context"
	"os"
)

// A User is whom a request to an agent is for. Agents take users in turn, and
// each user sees and cancels only their own requests.
type User struct {
	UID uint32
	// PID is the waiting thread, on the node's host; 0 if that is not known.
	PID uint32
}

type userKey struct{}

// WithUser returns a context whose requests are u's.
func WithUser(ctx context.Context, u User) context.Context {
	return context.WithValue(ctx, userKey{}, u)
}

// UserOf returns the user of a context, which by default is that of this process.
func UserOf(ctx context.Context) User {
	if u, ok := ctx.Value(userKey{}).(User); ok {
		return u
	}
	return User{UID: uint32(os.Geteuid())}
}
