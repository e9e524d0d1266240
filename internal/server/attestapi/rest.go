package attestapi

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/server/api"
	"github.com/rvctl/rvctl/internal/trustee"
)

// An attestationBody is
//
//	{"verification_requests": [ITEM…], "policy_ids": ["default"]}
//
// or, up to Trustee v0.13, the members of one ITEM beside policy_ids.
type attestationBody struct {
	restItem
	Items     jsontext.Value `json:"verification_requests"`
	PolicyIDs jsontext.Value `json:"policy_ids"`
}

type restItem struct {
	TEE      string `json:"tee"`
	Evidence string `json:"evidence"`
	Hash     string `json:"runtime_data_hash_algorithm"`
	Runtime  *struct {
		Raw        *string        `json:"raw"`
		Structured jsontext.Value `json:"structured"`
	} `json:"runtime_data"`
	Init *struct {
		Digest     *string        `json:"init_data_digest"`
		TOML       *string        `json:"init_data_toml"`
		Raw        *string        `json:"raw"`
		Structured jsontext.Value `json:"structured"`
	} `json:"init_data"`
}

func (b attestationBody) parse() (items []item, policyIDs []string, err error) {
	wire, err := shortList[restItem]("verification_requests", b.Items)
	switch {
	case err != nil:
		return nil, nil, err
	case b.Items == nil && b.TEE != "":
		wire = []restItem{b.restItem}
	case b.restItem != restItem{}: // or a binding that stands beside the list would go unchecked
		return nil, nil, errors.New("tee, evidence, runtime_data and init_data belong inside verification_requests")
	}
	items = make([]item, len(wire))
	for i, w := range wire {
		if items[i], err = w.item(); err != nil {
			return nil, nil, fmt.Errorf("verification request %d: %w", i+1, err)
		}
	}
	policyIDs, err = shortList[string]("policy_ids", b.PolicyIDs)
	return items, policyIDs, err
}

// shortList counts a list before it decodes it.
func shortList[T any](name string, text jsontext.Value) (list []T, err error) {
	if input.CountsOver(text, MaxItems) {
		return nil, fmt.Errorf("%s has more than the limit of %d items", name, MaxItems)
	}
	if text != nil {
		if err := input.JSON(text, &list); err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
	}
	return list, nil
}

// item refuses a binding of a form that it does not know, rather than leave it unchecked.
func (w restItem) item() (item, error) {
	it := item{tee: w.TEE, evidence: w.Evidence, hash: w.Hash}
	if data := w.Runtime; data != nil {
		if it.runtimeRaw = data.Raw; data.Structured != nil {
			it.runtimeJSON = new(string(data.Structured))
		} else if data.Raw == nil {
			return it, errors.New("runtime_data needs the member raw or structured")
		}
	}
	if data := w.Init; data != nil {
		it.initDataDigest, it.initDataTOML = cmp.Or(data.Digest, data.Raw), data.TOML
		switch {
		case data.Structured != nil:
			return it, errStructuredInitData
		case it.initDataDigest == nil && it.initDataTOML == nil, data.Digest != nil && data.Raw != nil:
			return it, errors.New("init_data needs one member: init_data_digest or init_data_toml")
		}
	}
	return it, nil
}

func (s *Service) restAttest(w http.ResponseWriter, r *http.Request) error {
	var body attestationBody
	if err := api.ReadJSON(w, r, api.MaxMessage, &body); err != nil {
		return err
	}
	items, policyIDs, err := body.parse()
	if err != nil {
		return err
	}
	token, err := s.attest(r.Context(), items, policyIDs)
	if err != nil {
		return err
	}
	return api.Reply(w, api.Text, token)
}

// restChallenge does not read the body: no TEE that rvctl knows has a challenge of its own.
func (s *Service) restChallenge(w http.ResponseWriter, _ *http.Request) error {
	challenge, err := s.challenge()
	if err != nil {
		return err
	}
	return api.Reply(w, api.Text, challenge)
}

func (s *Service) restSetPolicy(w http.ResponseWriter, r *http.Request) error {
	var body struct {
		ID     string `json:"policy_id"`
		Policy string `json:"policy"`
	}
	if err := api.ReadJSON(w, r, api.MaxMessage, &body); err != nil {
		return err
	}
	return s.setPolicy(r.Context(), body.ID, body.Policy)
}

func (s *Service) restListPolicies(w http.ResponseWriter, r *http.Request) error {
	policies, err := s.listPolicies(r.Context())
	if err != nil {
		return err
	}
	type entry struct {
		ID   string `json:"policy-id"`
		Hash string `json:"policy-hash"`
	}
	var entries []entry
	for _, p := range policies {
		entries = append(entries, entry{p.ID, p.Hash})
	}
	text, err := json.Marshal(entries)
	if err != nil {
		return api.ServerSide(err)
	}
	return api.Reply(w, api.JSON, string(text))
}

func (s *Service) restGetPolicy(w http.ResponseWriter, r *http.Request) error {
	p, err := s.getPolicy(r.Context(), r.PathValue("id"))
	switch {
	case err != nil:
		return err
	case s.Trustee == trustee.Anolis:
		return api.Reply(w, api.Text, p.Encoded)
	}
	return api.Reply(w, api.Text, p.Rego)
}

func (s *Service) restDeletePolicy(_ http.ResponseWriter, r *http.Request) error {
	return s.deletePolicy(r.Context(), r.PathValue("id"))
}

func (s *Service) restKeySet(w http.ResponseWriter, _ *http.Request) error {
	return api.Reply(w, api.JSON, string(s.Signer.KeySet()))
}

// restCertificate is the health check of Anolis's gateway, which takes a 404 only with these very words.
func (s *Service) restCertificate(w http.ResponseWriter, _ *http.Request) error {
	if len(s.Chain) == 0 {
		return fault.Refuse(api.NoValue, "No certificate configured")
	}
	return api.Reply(w, "application/x-pem-file", pki.CertificatePEM(s.Chain...))
}
