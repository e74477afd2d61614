package agentapi

import (
	"github.com/scout-archive/scout/internal/rpc/call"
)

// ConfirmCopies asks whether files can be released, by what their repos show now.
// The answer covers the first files, and at least one. It says why not for each,
// or has the empty string.
const ConfirmCopies call.Method[ConfirmRequest, []string] = "confirm copies"

// A ConfirmRequest names the contents whose copies are to be confirmed.
type ConfirmRequest struct {
	Files []Version
	// DryRun records nothing of what is found.
	DryRun bool
}

// A Version names some contents of a file.
type Version struct{ Ino, DataVersion uint64 }
