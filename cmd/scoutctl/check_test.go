package main

import (
	"encoding/json"
	"testing"

	"github.com/scout-archive/scout/internal/check"
)

func TestAProblemKeepsItsPathInJSON(t *testing.T) {
	for path, want := range map[string]string{
		"plain": `{"kind":"problem","path":"plain","fault":"f"}`,
		"a\xff": `{"kind":"problem","path":"a\ufffd","path_base64":"Yf8=","fault":"f"}`,
	} {
		if got, err := json.Marshal(newFault(check.Problem{Path: path, Fault: "f"})); err != nil || string(got) != want {
			t.Errorf("%q: got %s, %v; want %s", path, got, err, want)
		}
	}
}
