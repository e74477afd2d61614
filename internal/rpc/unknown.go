package rpc

import (
	"errors"
	"fmt"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// ErrUnknownOption refuses a request from a later release.
var ErrUnknownOption = errors.New("the request has an option that scoutd is too old to know; run the same version everywhere")

// UnknownMethod returns the error for a method of another release.
func UnknownMethod(method string) error {
	return fmt.Errorf("scoutd does not know the request %.60q; run the same version everywhere", method)
}

// RequireKnown returns ErrUnknownOption if a request has, at any depth, a field
// or a value of an enum that this release does not know.
func RequireKnown(request proto.Message) error {
	if !isKnown(request.ProtoReflect()) {
		return ErrUnknownOption
	}
	return nil
}

func isKnown(m protoreflect.Message) bool {
	known := len(m.GetUnknown()) == 0
	m.Range(func(field protoreflect.FieldDescriptor, value protoreflect.Value) bool {
		known = known && isKnownField(field, value)
		return known
	})
	return known
}

func isKnownField(field protoreflect.FieldDescriptor, value protoreflect.Value) bool {
	known := true
	switch {
	case field.IsMap():
		value.Map().Range(func(_ protoreflect.MapKey, element protoreflect.Value) bool {
			known = isKnownValue(field.MapValue(), element)
			return known
		})
	case field.IsList():
		for i := 0; known && i < value.List().Len(); i++ {
			known = isKnownValue(field, value.List().Get(i))
		}
	default:
		known = isKnownValue(field, value)
	}
	return known
}

func isKnownValue(field protoreflect.FieldDescriptor, value protoreflect.Value) bool {
	switch field.Kind() {
	case protoreflect.MessageKind:
		return isKnown(value.Message())
	case protoreflect.EnumKind:
		return field.Enum().Values().ByNumber(value.Enum()) != nil
	}
	return true
}

// decode fills a message that a generated stub has passed in.
func decode(body []byte, message any) error {
	if err := proto.Unmarshal(body, message.(proto.Message)); err != nil {
		return fmt.Errorf("a message makes no sense (%w); run the same version everywhere", err)
	}
	return nil
}
