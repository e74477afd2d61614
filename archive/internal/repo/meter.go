package repo

import "context"

// A Meter is told of the bytes that Verify and Repair read, a few MiB at a time,
// on their caller's goroutine. It may wait, to slow them, and its error ends them.
type Meter func(bytes int) error

type meterKey struct{}

// WithMeter returns a context under which m is told.
func WithMeter(ctx context.Context, m Meter) context.Context {
	return context.WithValue(ctx, meterKey{}, m)
}

// Count tells the context's Meter, if it has one.
func Count(ctx context.Context, bytes int) error {
	if m, ok := ctx.Value(meterKey{}).(Meter); ok {
		return m(bytes)
	}
	return nil
}
