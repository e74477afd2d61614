package format

import (
	"errors"
	"strings"
	"syscall"
	"testing"
)

func TestEveryFeatureHasAName(t *testing.T) {
	var named Features
	for bit := range featureNames {
		named |= bit
	}
	if named != AllFeatures {
		t.Errorf("the bits %#x have names, and the features are %#x", uint64(named), uint64(AllFeatures))
	}
	if got := (FeatureFileFlags | 1<<40).String(); got != "file-flags, 0x10000000000" {
		t.Errorf("a known and an unknown feature are %q", got)
	}
}

func TestAMissingFeatureNamesTheUpgrade(t *testing.T) {
	err := (AllFeatures &^ FeatureFileFlags).Require(FeatureFileFlags)
	if !errors.Is(err, syscall.EOPNOTSUPP) || !strings.Contains(err.Error(), "file-flags; stop all its nodes and run scoutctl upgrade") {
		t.Errorf("without the feature: %v", err)
	}
	if err := AllFeatures.Require(FeatureFileFlags); err != nil {
		t.Errorf("with the feature: %v", err)
	}
}
