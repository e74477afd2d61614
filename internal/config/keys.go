package config

import (
	"path"
	"regexp"
	"strings"
)

var keyID = regexp.MustCompile(`^[0-9a-f]{16}$`)

// IsEncrypted reports whether the repo's new objects are encrypted.
func (r Repo) IsEncrypted() bool { return r.KeyFile != "" }

// readKeys repeats no value in a message, since someone may have pasted the key itself.
func readKeys(t table, r *Repo) {
	r.KeyFile = t.str("key_file", "")
	if t.has("key_file") && !path.IsAbs(r.KeyFile) {
		t.refuse("key_file", "must be the path of a file from scoutctl repo keygen; write it from /, as it is read on every agent's host")
	}
	for _, v := range t.list("lost_keys") {
		id := strings.ToLower(v.text)
		if !keyID.MatchString(id) {
			t.refuseAt(v.line, "lost_keys must list ids of 16 hexadecimal digits, as scoutctl repo status shows them")
		}
		r.LostKeys = append(r.LostKeys, id)
	}
	if len(r.LostKeys) > 0 && !r.IsEncrypted() {
		t.refuse("lost_keys", "needs a key_file; make a new key with scoutctl repo keygen")
	}
}
