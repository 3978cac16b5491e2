---
- name: Make the certificate for the log's stream
  delegate_to: localhost
  become: false
  vars:
    ansible_become: false
  block:
    - name: Make the sites' authority
      ansible.builtin.command:
        argv: ["{{ beaver_ctl }}", pki, init, --dir, "{{ beaver_site_pki }}"]
        creates: "{{ beaver_site_pki }}/ca.pem"
      throttle: 1

    - name: Issue or renew the backend's site certificate
      ansible.builtin.command:
        argv: "{{ [beaver_ctl, 'pki', 'issue', 'site', inventory_hostname, '--if-needed', '--dir', beaver_site_pki, '--out', beaver_backend_site_pem] }}"
      register: beaver_backend_site_issue
      changed_when: beaver_backend_site_issue.stdout.startswith('Issued')

- name: Make the configuration's folder
  ansible.builtin.file:
    path: /etc/beaver
    state: directory
    mode: "0755"

# The agent notices a new one by itself.
- name: Install the site certificate
  ansible.builtin.copy:
    src: "{{ beaver_backend_site_pem }}"
    dest: /etc/beaver/site.pem
    mode: "0600"
  diff: false
  when: not ansible_check_mode or beaver_backend_site_pem is exists
