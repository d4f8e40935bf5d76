# Installs wirescale from a release, and lets the hosts have tunnels with each other on demand:
#   ansible-playbook -i INVENTORY wirescale.yml -e wirescale_release=FOLDER
- name: Run wirescale
  hosts: all
  become: true
  vars:
    wirescale_version: 2.2.0
    wirescale_settings:
      accept: tag:server
      on-demand: tag:server
    wirescale_package: >-
      {{ 'wirescale_%s_%s.deb' % (wirescale_version, {'x86_64': 'amd64', 'aarch64': 'arm64'}[ansible_facts.architecture])
         if ansible_facts.pkg_mgr == 'apt' else 'wirescale-%s-1.%s.rpm' % (wirescale_version, ansible_facts.architecture) }}

  tasks:
    - name: Copy the package
      ansible.builtin.copy:
        src: "{{ wirescale_release }}/{{ wirescale_package }}"
        dest: /var/cache/{{ wirescale_package }}
        mode: "0644"

    - name: Install the .deb
      ansible.builtin.apt:
        deb: /var/cache/{{ wirescale_package }}
      when: ansible_facts.pkg_mgr == 'apt'

    - name: Install the .rpm
      ansible.builtin.dnf:
        name: /var/cache/{{ wirescale_package }}
        # Releases are attested, not signed with GPG.
        disable_gpg_check: true
      when: ansible_facts.pkg_mgr != 'apt'

    - name: Write daemon.ini
      ansible.builtin.copy:
        content: |
          {% for key, value in wirescale_settings.items() %}
          {{ key }} = {{ value }}
          {% endfor %}
        dest: /etc/wirescale/daemon.ini
        mode: "0644"
      notify: Reload wirescale

  handlers:
    - name: Reload wirescale
      ansible.builtin.systemd:
        name: wirescaled
        state: reloaded
