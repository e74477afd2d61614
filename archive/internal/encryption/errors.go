package encryption

import (
	"errors"
	"fmt"
	"slices"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A KeyError says that a key cannot be had just now. It wraps nothing, so that no caller
// takes the errno of a key file for that of an object.
type KeyError struct {
	Repo, File string
	// Wanted is zero if any key would do.
	Wanted format.KeyID
	// Cause says what is wrong with the file.
	Cause string
}

func (e *KeyError) Error() string {
	wanted := "a key"
	if e.Wanted != (format.KeyID{}) {
		wanted = "key " + e.Wanted.String()
	}
	if e.File == "" {
		return fmt.Sprintf("repo %s: it needs %s, but has no key_file; add that to its section", e.Repo, wanted)
	}
	return fmt.Sprintf("repo %s: it needs %s from key_file %s: %s; put the right file there", e.Repo, wanted, e.File, e.Cause)
}

// IsKeyError reports whether an error is for want of a key.
func IsKeyError(err error) bool {
	_, is := errors.AsType[*KeyError](err)
	return is
}

// A contentsError says why an object cannot be read, however sound its pieces are.
type contentsError struct{ cause string }

func (e *contentsError) Error() string { return e.cause }

var errNotAuthentic = &contentsError{"the key does not authenticate them, so they were altered, or are another object's"}

// asLoss turns a contentsError into the results of a call that has met a final loss. It leaves other results as they are.
func (r *Repo) asLoss(id repo.ID, report repo.Report, err error) (repo.Report, error) {
	cause, ok := errors.AsType[*contentsError](err)
	if !ok {
		return report, err
	}
	report.Faults = append(slices.Clip(report.Faults), repo.Fault{Where: "its contents", Err: cause})
	report.Margin = -1
	return report, repo.Wrap(r.keys.config.Name, &repo.LostError{ID: id, Faults: report.Faults, Final: true})
}
