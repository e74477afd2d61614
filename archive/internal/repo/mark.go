package repo

import (
	"bytes"
	"encoding/json"
	"fmt"

	"github.com/zeebo/blake3"
)

const (
	// MarkName is the name of a mark, as a file or as the end of a key.
	MarkName = "scout-mark"

	// MarkVersion is the newest format of the marks that this build reads. Only an encrypted repo has
	// it, so that a build which would take its objects for damaged refuses it, and no other repo.
	MarkVersion      = 2
	plainMarkVersion = 1
)

// A Mark makes a place a component of a repo, and names the repo's owner. A driver
// that has more to record embeds Mark as the first field of a struct of its own.
type Mark struct {
	Version int    `json:"version"`
	Archive ID     `json:"archive"`
	Repo    string `json:"repo"`
	Epoch   uint64 `json:"epoch"`
	Volume  ID     `json:"volume"`
	// Encrypted is set once the repo has had a key file.
	Encrypted bool `json:"encrypted,omitempty"`
}

// NewMark returns the mark of the named repo under an owner.
func NewMark(name string, owner Identity, encrypted bool) Mark {
	m := Mark{Archive: owner.Archive, Repo: name, Epoch: owner.Epoch, Volume: owner.Volume, Encrypted: encrypted}
	m.Version = m.knownVersion()
	return m
}

// Owner returns the owner that the mark names.
func (m Mark) Owner() Identity {
	return Identity{Archive: m.Archive, Volume: m.Volume, Epoch: m.Epoch}
}

func (m Mark) version() int { return m.Version }

// knownVersion returns the format in which this build reads and writes the mark of such a repo.
func (m Mark) knownVersion() int {
	if m.Encrypted {
		return MarkVersion
	}
	return plainMarkVersion
}

// anyMark is Mark, or a struct that embeds it.
type anyMark interface {
	version() int
	knownVersion() int
}

// EncodeMark returns the stored form of a mark: a line of JSON, and a line with
// the BLAKE3 checksum of the first in hexadecimal.
func EncodeMark[M anyMark](m M) ([]byte, error) {
	line, err := json.Marshal(m)
	return fmt.Appendf(nil, "%s\n%x\n", line, blake3.Sum256(line)), err
}

// DecodeMark reads what EncodeMark wrote. For bytes that are not a mark it returns
// damaged, which is the driver's because the remedy differs. An intact mark of
// another version is a FormatError and not damage, or Adopt would overwrite the
// mark of a newer release.
func DecodeMark[M anyMark](raw []byte, damaged error) (M, error) {
	var m, none M
	line, sum, _ := bytes.Cut(raw, []byte("\n"))
	if string(sum) != fmt.Sprintf("%x\n", blake3.Sum256(line)) || json.Unmarshal(line, &m) != nil {
		return none, damaged
	}
	if m.version() != m.knownVersion() {
		return none, FormatError{Found: m.version(), Known: m.knownVersion()}
	}
	return m, nil
}
