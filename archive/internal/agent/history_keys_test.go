package agent

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"filippo.io/age"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/keyfile"
	"github.com/scout-archive/scout/internal/volume/format"
)

// The faults of the key file, which the rig knows as keyFile.
const (
	keyFile = "key"

	keyMissing injectedFault = "missing"
	keyWrong   injectedFault = "another file"
)

// A keyPlan says when a history's repos get a key, and when another. A step of -1 is before the first.
type keyPlan struct{ giveAt, rotateAt int }

// planKeys encrypts the repos of one history in three, and half of those only once they have plain objects.
func planKeys(seed uint64) keyPlan {
	switch seed % 6 {
	case 1:
		return keyPlan{giveAt: -1, rotateAt: historySteps / 2}
	case 4:
		return keyPlan{giveAt: historySteps / 4, rotateAt: historySteps}
	}
	return keyPlan{giveAt: historySteps, rotateAt: historySteps}
}

// changeKeys does what a plan has for a step. The files are those that the rig's link can lead to.
func (h *history) changeKeys(plan keyPlan, step int) {
	switch r := h.rig; step {
	case plan.giveAt:
		h.note("all is cured, and the repos get a key")
		_, err := keyfile.Create(r.path("right.key"))
		_, wrongErr := keyfile.Create(r.path("wrong.key"))
		h.must(errors.Join(err, wrongErr))
		plain := r.sections(false)
		r.encrypted = true
		r.clearFaults()
		h.config = strings.Replace(h.config, plain, r.sections(false), 1)
		h.configure(h.config)
		if h.oracle != nil {
			h.seen = h.oracle.look(true)
		}
	case plan.rotateAt:
		h.note("a key is added")
		_, err := keyfile.Add(r.path("right.key"))
		h.must(err)
	}
}

func (r *rig) keySetting() string {
	if !r.encrypted {
		return ""
	}
	return fmt.Sprintf("key_file = %q\n", r.path("mounts", keyFile))
}

// keyTarget returns where the link to the key file leads under a fault.
func (r *rig) keyTarget(a injectedFault) string {
	return r.path(map[injectedFault]string{"": "right.key", keyMissing: "absent.key", keyWrong: "wrong.key"}[a])
}

// watchKeyless returns a check for after an action, which must delete nothing if the key is away throughout.
func (h *history) watchKeyless(steady bool) (check func()) {
	if !steady || h.rig.faultOf(keyFile) == "" {
		return func() {}
	}
	before := h.objects()
	return func() {
		after := h.objects()
		for _, obj := range before {
			if !slices.ContainsFunc(after, func(is format.Object) bool { return is.ID == obj.ID }) {
				h.Fatalf("object %s has been deleted without the key", obj.ID)
			}
		}
		h.met.add("action without the key", 1)
	}
}

// decrypt returns the plain bytes of an object, by the library alone. It reports whether there are any.
func (o *oracle) decrypt(id repo.ID, at repo.Placement, raw []byte) ([]byte, bool) {
	// The test flips only the first bit of what it garbles.
	if !bytes.HasPrefix(raw[min(1, len(raw)):], []byte("ge-encryption.org/")) {
		return raw, true
	}
	name := id.String() + string(at)
	if _, known := o.decrypted[name]; !known {
		text, err := os.ReadFile(o.rig.keyTarget(""))
		o.must(err)
		keys, err := age.ParseIdentities(bytes.NewReader(text))
		o.must(err)
		o.decrypted[name] = nil
		if plain, err := age.Decrypt(bytes.NewReader(raw), keys...); err == nil {
			o.decrypted[name], err = io.ReadAll(plain)
			o.must(err)
		}
	}
	return o.decrypted[name], o.decrypted[name] != nil
}
