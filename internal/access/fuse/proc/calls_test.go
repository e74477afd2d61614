package proc

import "testing"

func TestACallIsKnownOnlyForAThreadOfTheProgram(t *testing.T) {
	for text, want := range map[string]systemCall{
		"257 0xffffff9c 0x2 0x3 0x4 0x5 0x6 0x7ffd 0x7f01\n": {257, [6]uint64{0xffffff9c, 2, 3, 4, 5, 6}},
		"257 0xffffff9c 0x2 0x3 0x4 0x5 0x6 0x0 0x0\n":       {number: -1},
		"-1 0x7ffd 0x7f01\n":                                 {number: -1},
		"running\n":                                          {number: -1},
		"":                                                   {number: -1},
	} {
		if got := parseCall(text); got != want {
			t.Errorf("%q gave %v, want %v", text, got, want)
		}
	}
}

func FuzzParseCall(f *testing.F) {
	f.Add("257 0xffffff9c 0x2 0x3 0x4 0x5 0x6 0x7ffd 0x7f01\n")
	f.Fuzz(func(t *testing.T, text string) {
		if c := parseCall(text); c.number < -1 {
			t.Fatalf("call %d", c.number)
		}
	})
}
