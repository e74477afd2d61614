package config

import (
	"slices"
	"testing"
)

func TestChangesShowKeysAndNoSecrets(t *testing.T) {
	before := `
[trash]
keep = "7d" # the password is swordfish
[fence]
command = "ipmitool -P swordfish"
[[rule]]
copies = ["a"]
[quota.user.7]
max_files = 10
`
	after := `
trash.keep = '7d'
[fence]
command = "ipmitool -P marlin"
[[rule]]
copies = ["a", "b"]
[[rule]]
[repo.b]
endpoint = "https://me:marlin@s3.example/x"
`
	want := []string{
		`fence.command: (not shown) -> (not shown)`,
		`quota.user.7.max_files: 10 -> (unset)`,
		`repo.b.endpoint: (unset) -> "https://(not shown)@s3.example/x"`,
		`rule[1].copies: ["a"] -> ["a", "b"]`,
		`rule[2]: (unset) -> {}`,
	}
	if got := Changes([]byte(before), []byte(after)); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
