package tests

import "testing"

func TestCopyReplacesAFileWhoseOnlyCopyIsLost(t *testing.T) {
	s := newRepoSite(t)
	s.begin(s.erasure("cold") + "[[rule]]\narchive_after = \"1d\"\n")
	s.sh(`mkdir src; head -c 2200K /dev/urandom > src/lost; head -c 2200K /dev/urandom > src/sound`)
	s.cp("src", "a/dst")
	s.sh(`scoutctl archive a/dst/lost; scoutctl archive a/dst/sound; scoutctl release a/dst/lost a/dst/sound`)
	s.spoil("cold", 0, 3)
	s.upkeep(1, "scrub")
	s.ctl("sync", "a")
	if r := s.cp("src", "a/dst"); r.Files != 1 || r.Unchanged != 1 {
		t.Errorf("%+v", r)
	}
	s.sh(`cmp src/lost a/dst/lost; cmp src/sound a/dst/sound`)
}
