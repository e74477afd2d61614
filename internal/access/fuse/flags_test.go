package fuse

import (
	"bytes"
	"testing"
)

// Whatever is accepted is stored whole: it comes back the same, but for flags that only report.
func FuzzFlagForms(f *testing.F) {
	f.Add([]byte{0x30, 0, 0, 0})
	f.Add([]byte{0x40, 0, 0, 0})
	f.Add(append([]byte{0x18, 0, 0, 0}, make([]byte, 24)...))
	f.Add(append([]byte{0x08, 0, 0, 0, 1}, make([]byte, 23)...))
	f.Fuzz(func(t *testing.T, in []byte) {
		for _, form := range []flagForm{plainForm, xattrForm} {
			form.ignored = 0
			flags, err := form.decode(in)
			if err != nil {
				continue
			}
			out := make([]byte, form.size)
			form.encode(flags, out)
			if !bytes.HasPrefix(in, out) {
				t.Errorf("%x came back as %x", in, out)
			}
		}
	})
}
