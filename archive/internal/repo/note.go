package repo

import "context"

type notesKey struct{}

// WithNotes returns a context under which List tells take of garbage that it
// cannot look for. That is no error, since no object is missing from the list.
// Take is called on the goroutine that iterates.
func WithNotes(ctx context.Context, take func(note string)) context.Context {
	return context.WithValue(ctx, notesKey{}, take)
}

// Note passes a sentence for people to the function of WithNotes, if there is one.
func Note(ctx context.Context, note string) {
	if take, ok := ctx.Value(notesKey{}).(func(string)); ok {
		take(note)
	}
}
