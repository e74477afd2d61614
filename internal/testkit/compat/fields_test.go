package compat

import (
	"reflect"
	"slices"
	"testing"
	"time"
)

func TestFieldsFollowEncodingJSON(t *testing.T) {
	type inner struct {
		Rule *int `json:"rule"`
	}
	type record struct {
		*inner
		When   time.Time `json:"when,omitzero"`
		Items  []inner   `json:"items"`
		Exact  []byte    `json:"exact"`
		Hidden bool      `json:"-"`
		Share  float64
	}
	want := []string{
		".rule integer optional nullable", ".when string optional", ".items list", ".items[] object", ".items[].rule integer nullable",
		".exact base64", ".Share number",
	}
	if got := Fields(reflect.TypeOf(record{inner: nil})); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
