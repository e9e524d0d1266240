package firmware

import (
	"os"
	"testing"
)

func FuzzParse(f *testing.F) {
	for _, name := range []string{"ovmf.fd", "ovmf-old.fd", "svsm.bin"} {
		data, err := os.ReadFile("../../testdata/guest/" + name)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(data)
		f.Add(data[len(data)-0x800:]) // the tables alone, so that most changes hit them
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		image, err := Parse(data)
		if err != nil {
			return
		}
		sev, _ := image.SEVSections()
		for _, s := range sev {
			if s.Name() == "" || s.Size > maxMemory {
				t.Errorf("accepted %+v", s)
			}
		}
		tdx, _ := image.TDXSections()
		for _, s := range tdx {
			if s.Size%PageSize != 0 || s.Added && s.Size > maxMemory || s.Extended && uint64(len(s.Content)) != s.Size {
				t.Errorf("accepted a section of %d bytes with %d of content", s.Size, len(s.Content))
			}
		}
	})
}
