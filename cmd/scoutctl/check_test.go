package main

import (
	"encoding/json"
	"testing"

	"github.com/scout-archive/scout/internal/check"
)

func TestAProblemKeepsItsPathInJSON(t *testing.T) {
	for path, want := range map[string]string{
		"plain": `{"path":"plain","fault":"f"}`,
		"a\xff": `{"path":"a\ufffd","fault":"f","path_base64":"Yf8="}`,
	} {
		if got, err := json.Marshal(newProblem(check.Problem{Path: path, Fault: "f"})); err != nil || string(got) != want {
			t.Errorf("%q: got %s, %v; want %s", path, got, err, want)
		}
	}
}
