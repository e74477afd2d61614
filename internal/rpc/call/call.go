// Package call gives types to requests, and to their streams of answers, that
// travel as bytes: from scoutctl to scoutd, and from one node to another.
//
// Values are encoded with gob, which keeps names that are not UTF-8, and lets
// either end know fields that the other does not.
package call

import (
	"bytes"
	"context"
	"encoding/gob"
	"fmt"
)

// A Transport delivers a request, and passes each answer to each, in order. An
// error from each ends the call. It is also the form of what serves a request.
type Transport func(ctx context.Context, method string, request []byte, each func(answer []byte) error) error

// A Method is the name of a kind of request.
type Method[Request, Answer any] string

// None is a request or an answer that says nothing.
type None struct{}

// Call makes a request, and passes each answer to each.
func (m Method[Request, Answer]) Call(ctx context.Context, t Transport, request Request, each func(Answer) error) error {
	body, err := encode(request)
	if err != nil {
		return err
	}
	return t(ctx, string(m), body, func(p []byte) error {
		answer, err := decode[Answer](p)
		if err != nil {
			return err
		}
		return each(answer)
	})
}

// Last makes a request, and returns its last answer.
func (m Method[Request, Answer]) Last(ctx context.Context, t Transport, request Request) (last Answer, err error) {
	err = m.Call(ctx, t, request, func(a Answer) error {
		last = a
		return nil
	})
	return last, err
}

// A Route is a method with the function that serves it.
type Route struct {
	method string
	serve  func(ctx context.Context, request []byte, send func([]byte) error) error
}

// Handle returns the route to serve, which must not call send from two goroutines at once.
func (m Method[Request, Answer]) Handle(serve func(ctx context.Context, request Request, send func(Answer) error) error) Route {
	return Route{string(m), func(ctx context.Context, body []byte, send func([]byte) error) error {
		request, err := decode[Request](body)
		if err != nil {
			return err
		}
		return serve(ctx, request, func(a Answer) error {
			p, err := encode(a)
			if err != nil {
				return err
			}
			return send(p)
		})
	}}
}

// HandleOne is Handle for a method with one answer.
func (m Method[Request, Answer]) HandleOne(serve func(context.Context, Request) (Answer, error)) Route {
	return m.Handle(func(ctx context.Context, request Request, send func(Answer) error) error {
		answer, err := serve(ctx, request)
		if err != nil {
			return err
		}
		return send(answer)
	})
}

// Routes is all that one end serves.
type Routes []Route

// Serve is a Transport.
func (routes Routes) Serve(ctx context.Context, method string, request []byte, send func([]byte) error) error {
	for _, r := range routes {
		if r.method == method {
			return r.serve(ctx, request, send)
		}
	}
	return fmt.Errorf("scoutd does not know the request %.40q; run the same version everywhere", method)
}

func encode[T any](value T) ([]byte, error) {
	var buf bytes.Buffer
	err := gob.NewEncoder(&buf).Encode(value)
	return buf.Bytes(), err
}

func decode[T any](p []byte) (value T, err error) {
	if err := gob.NewDecoder(bytes.NewReader(p)).Decode(&value); err != nil {
		return value, fmt.Errorf("a message makes no sense (%w); run the same version everywhere", err)
	}
	return value, nil
}
