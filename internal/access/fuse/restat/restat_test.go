package restat

import "testing"

func FuzzParseAlias(f *testing.F) {
	for _, name := range []string{"", alias(0), alias(1 << 63), aliasPrefix, aliasPrefix + "01", "0123456789012345"} {
		f.Add(name, uint64(len(name)))
	}
	f.Fuzz(func(t *testing.T, name string, ino uint64) {
		if got, ok := ParseAlias(alias(ino)); !ok || got != ino {
			t.Errorf("the alias of %d gives %d, %v", ino, got, ok)
		}
		if got, ok := ParseAlias(name); ok && alias(got) != name {
			t.Errorf("%q is taken for inode %d", name, got)
		}
	})
}
