package tests

import (
	"bytes"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/johannesboyne/gofakes3"
	"github.com/klauspost/compress/zstd"
)

// keygen makes a key file, and returns the setting that names it and the id of its key.
func (c *cluster) keygen(name string) (setting, id string) {
	c.t.Helper()
	r := c.tryCtl("repo", "keygen", name)
	_, id, found := strings.Cut(strings.TrimSpace(r.stdout), ": new key ")
	if r.code != 0 || !found || !strings.Contains(r.stderr, "Losing this key loses the archive") {
		c.t.Fatal(r)
	}
	return fmt.Sprintf("key_file = %q\n", c.path(name)), id
}

func (s *repoSite) bytesBelow(dir string) (all []byte) {
	s.must(filepath.WalkDir(dir, func(name string, e fs.DirEntry, err error) error {
		if err != nil || e.IsDir() {
			return err
		}
		raw, err := os.ReadFile(name)
		all = append(append(all, name...), raw...)
		return err
	}))
	return all
}

func (s *repoSite) bytesIn(b *bucket) (all []byte) {
	list, err := b.store.ListBucket("scout", nil, gofakes3.ListBucketPage{})
	s.must(err)
	for _, c := range list.Contents {
		o, err := b.store.GetObject("scout", c.Key, nil)
		s.must(err)
		raw, err := io.ReadAll(o.Contents)
		s.must(err)
		all = append(append(all, c.Key...), raw...)
	}
	return all
}

// showsSecrets reports whether some bytes have the word "secret", as it is or in a compressed stream.
func showsSecrets(raw []byte) bool {
	for rest := raw; ; rest = rest[1:] {
		at := bytes.Index(rest, []byte("\x28\xb5\x2f\xfd"))
		if at < 0 {
			return bytes.Contains(raw, []byte("secret"))
		}
		rest = rest[at:]
		stream, _ := zstd.NewReader(bytes.NewReader(rest), zstd.WithDecoderConcurrency(1))
		plain, _ := io.ReadAll(stream) // what follows the stream is not part of it
		stream.Close()
		if bytes.Contains(plain, []byte("secret")) {
			return true
		}
	}
}

func TestEncryptedReposShowNothingAndGiveAllBack(t *testing.T) {
	s := newRepoSite(t)
	cold, coldID := s.keygen("cold.key")
	offsite, _ := s.keygen("offsite.key")
	s.refused(s.tryCtl("repo", "keygen", "cold.key"), 1, "never overwritten")
	s.refused(s.tryCtl("repo", "keygen", "a/key"), 1, "in the Scout mount")
	b := s.newBucket()
	s.begin(s.erasure("plain"))
	s.sh(`mkdir a/secret-folder; setfattr -n user.secret-name -v secret-value a/secret-folder; ln -s secret-target a/link; seq -f "secret %g" 160000 > large`)
	s.files["secret-folder/secret-file"] = "secret contents"
	s.a.write("secret-folder/secret-file", "secret contents")
	s.sh(`scoutctl archive -r a; scoutctl release -r a`)

	// The offline file reaches the encrypted repos from the plain one.
	s.sh(`cp cold.key a/inside.key; ln -s a/inside.key link.key`)
	s.must(os.WriteFile(s.path("bad.toml"), fmt.Appendf(nil, "%skey_file = %q\n", s.erasure("cold"), s.path("link.key")), 0o600))
	s.sh(`scoutctl config show a >> bad.toml`)
	s.refused(s.tryCtl("config", "apply", "a", "bad.toml"), 1, "in the Scout mount")
	s.sh(`rm a/inside.key`)
	encrypted := s.erasure("cold") + cold + b.section + offsite
	s.a.configure(s.erasure("plain") + encrypted + onRequest + mendOnRequest)
	s.sh(`scoutctl cp --offline large a/secret-large; scoutctl archive -r a`)
	s.require(showsSecrets(s.bytesBelow(s.path("plain"))), "the search finds nothing in a plain repo")
	for name, raw := range map[string][]byte{"cold": s.bytesBelow(s.path("cold")), "offsite": s.bytesIn(b)} {
		s.require(len(raw) > 2000000 && !showsSecrets(raw) && bytes.Contains(raw, []byte(`{"version":2,`)), name)
	}
	s.require(bytes.Contains(s.bytesBelow(s.path("plain")), []byte(`{"version":1,`)), "a plain repo has changed its format")
	status := s.ctl("repo", "status", "--repo", "cold", "a")
	s.require(strings.Contains(status, coldID+": ") && strings.Contains(status, ", current") && !strings.Contains(status, "not encrypted"), status)

	s.sh(`mv cold.key cold.away; mv offsite.key offsite.away`)
	remount := s.unmount("plain", 0, 1, 2, 3, 4, 5)
	_, err := os.ReadFile(s.a.path("secret-folder/secret-file"))
	s.require(err != nil && strings.HasSuffix(err.Error(), syscall.EIO.Error()), err)
	remount()
	s.eventually("status names the key", func() bool {
		r := s.tryCtl("status", "a")
		return r.code == 1 && strings.Contains(r.stdout, coldID)
	})
	s.sh(`mv cold.away cold.key; mv offsite.away offsite.key; scoutctl repo keygen --add cold.key`)
	s.add("later", 100)
	s.ctl("archive", "a/later")
	s.agent.stop()
	s.require(!strings.Contains(s.agent.log()+s.a.log(), "AGE-SECRET"), "a key is in a log")

	// The bucket alone is enough, and to be configured without its key is no damage.
	s.a.stop()
	s.image = s.path("new.img")
	s.ctl("mkfs", s.image, "--size", "256M")
	s.must(os.WriteFile(s.path("keyless.toml"), []byte(b.section), 0o600))
	s.refused(s.tryCtl("recover", s.image, "--config", "keyless.toml"), 1, "marked as encrypted")
	s.must(os.WriteFile(s.path("offsite.toml"), []byte(b.section+offsite), 0o600))
	s.ctl("recover", s.image, "--config", "offsite.toml")
	s.a = s.mount("b")
	s.newNode("heir", nodeOptions{agent: true}).start()
	s.verify()
	s.wantText(s.sh(`cmp large b/secret-large; readlink b/link; getfattr --only-values -n user.secret-name b/secret-folder`), "secret-target\nsecret-value")
}
