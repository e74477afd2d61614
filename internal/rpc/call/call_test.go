package call

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
)

const spell Method[string, string] = "spell"

var routes = Routes{spell.Handle(func(_ context.Context, word string, send func(string) error) error {
	for i := range len(word) {
		if err := send(word[i : i+1]); err != nil {
			return err
		}
	}
	return nil
})}

func TestAnswersArriveInOrderUntilOneIsRefused(t *testing.T) {
	var got []string
	enough := errors.New("enough")
	err := spell.Call(t.Context(), routes.Serve, "a\xffcd", func(letter string) error {
		got = append(got, letter)
		if letter == "c" {
			return enough
		}
		return nil
	})
	if !errors.Is(err, enough) || !slices.Equal(got, []string{"a", "\xff", "c"}) {
		t.Fatalf("%q, %v", got, err)
	}
}

func TestMismatchedEnds(t *testing.T) {
	_, unknown := Method[None, None]("sing").Last(t.Context(), routes.Serve, None{})
	_, mistyped := Method[int, string](spell).Last(t.Context(), routes.Serve, 1)
	for _, err := range []error{unknown, mistyped} {
		if err == nil || !strings.Contains(err.Error(), "same version") {
			t.Error(err)
		}
	}
}
