package repo

import "context"

// A Meter is called with the number of bytes that Verify and Repair have read, a few
// MiB at a time, on their caller's goroutine. It may wait, to slow them down, and an
// error from it ends them.
type Meter func(bytes int) error

type meterKey struct{}

// WithMeter returns a context under which reads are charged to m.
func WithMeter(ctx context.Context, m Meter) context.Context {
	return context.WithValue(ctx, meterKey{}, m)
}

// ChargeMeter calls the context's Meter, if it has one.
func ChargeMeter(ctx context.Context, bytes int) error {
	if m, ok := ctx.Value(meterKey{}).(Meter); ok {
		return m(bytes)
	}
	return nil
}
