package erasure_test

import (
	"fmt"
	"testing"

	"github.com/scout-archive/scout/archive/internal/repo/repotest"
	"github.com/scout-archive/scout/internal/config"
)

func TestSuite(t *testing.T) {
	repotest.Run(t, func(t *testing.T) config.Repo {
		c, err := config.Parse(fmt.Appendf(nil, `
			[repo.cold]
			type = "erasure"
			path = "%s/pod{pod}/block{block}/cap{cap}/scatter{scatter}"
			data = 3
			parity = 1
			pods = 2
			scatters = 2`, t.TempDir()))
		if err != nil {
			t.Fatal(err)
		}
		return c.Repos[0]
	})
}
